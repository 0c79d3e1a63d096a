//! From a file's bytes to text that is safe to hand to the YAML parser.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::ConfigError;

const MAX_FILE_BYTES: u64 = 8 << 20;
/// Real files nest five deep. The parser's time grows with the square of the depth.
pub const MAX_DEPTH: usize = 32;
/// Keys, scalars, lists and maps, with aliases expanded.
pub const MAX_NODES: usize = 1_000_000;

pub fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::new(format_args!("cannot read the file: {error}")))?;
    Ok(bytes)
}

/// Decodes UTF-8, UTF-16 or UTF-32, told apart as YAML specifies. Other bytes become U+FFFD,
/// which is harmless in a comment and refused in a value.
pub fn decode(bytes: &[u8]) -> Result<String, ConfigError> {
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(ConfigError::new("the file is larger than the limit of 8 MiB"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let character =
            |c: &[u8; 4]| char::from_u32(unit(*c)).unwrap_or(char::REPLACEMENT_CHARACTER);
        bytes.as_chunks().0.iter().map(character).collect()
    };
    let text: String = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}');
    check_extent(text)?;
    Ok(text.to_owned())
}

/// The parser reads a whole document before we see any of it, so a rough scan refuses beforehand
/// what would keep it busy for long. The exact limits are applied to the parsed tree.
fn check_extent(text: &str) -> Result<(), ConfigError> {
    let (mut brackets, mut nodes) = (0_usize, 0);
    for (number, line) in (1..).zip(text.lines()) {
        let (mut quote, mut dashes) = (None, 0);
        let (mut before, mut last_token) = (b' ', b',');
        let mut bytes = line.bytes().peekable();
        while let Some(byte) = bytes.next() {
            let ends_word = bytes.peek().is_none_or(u8::is_ascii_whitespace);
            let starts_value = b",[{:-?".contains(&last_token);
            match (quote, byte) {
                (Some(b'"'), b'\\') => _ = bytes.next(),
                (Some(open), _) if byte == open => quote = None,
                (Some(_), _) => {}
                (None, b'#') if before.is_ascii_whitespace() => break,
                (None, b'"' | b'\'') if starts_value => quote = Some(byte),
                (None, b'[' | b'{') => (brackets, nodes) = (brackets + 1, nodes + 1),
                (None, b']' | b'}') => brackets = brackets.saturating_sub(1),
                (None, b'-' | b'?') if ends_word && starts_value => {
                    (dashes, nodes) = (dashes + 1, nodes + 1);
                }
                (None, b':') if ends_word => nodes += 2,
                (None, b',') => nodes += 1,
                (None, _) => {}
            }
            if brackets + dashes > MAX_DEPTH {
                return Err(ConfigError::new(too_deep()).on_line(number));
            }
            if nodes > MAX_NODES {
                return Err(ConfigError::new(too_many_nodes()).on_line(number));
            }
            before = byte;
            if !byte.is_ascii_whitespace() {
                last_token = byte;
            }
        }
    }
    Ok(())
}

pub fn too_deep() -> String {
    format!("the nesting is deeper than the limit of {MAX_DEPTH} levels")
}

pub fn too_many_nodes() -> String {
    format!(
        "the file is too large: with aliases expanded, the limit is {MAX_NODES} values and 32 MiB"
    )
}
