//! Made-up TLS ClientHellos.

fn with_length(length_bytes: usize, body: &[u8]) -> Vec<u8> {
    [&body.len().to_be_bytes()[8 - length_bytes..], body].concat()
}

/// With `padding` bytes in an extension before the name, in records of up to `record` bytes.
pub fn client_hello(name: Option<&str>, padding: usize, record: usize) -> Vec<u8> {
    let mut extensions = [&[0, 21][..], &with_length(2, &vec![0; padding])].concat();
    if let Some(name) = name {
        let entry = [&[0][..], &with_length(2, name.as_bytes())].concat();
        extensions.extend([&[0, 0][..], &with_length(2, &with_length(2, &entry))].concat());
    }
    let body =
        [&[3, 3][..], &[7; 32], &[0, 0, 2, 0x13, 1, 1, 0], &with_length(2, &extensions)].concat();
    let message = [&[1][..], &with_length(3, &body)].concat();
    message
        .chunks(record)
        .flat_map(|fragment| [&[22, 3, 1][..], &with_length(2, fragment)].concat())
        .collect()
}

pub fn hello_for(name: &str) -> Vec<u8> {
    client_hello(Some(name), 0, 16384)
}
