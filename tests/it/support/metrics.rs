//! Reading a scrape.

pub struct Metrics(pub String);

impl Metrics {
    /// The samples of a metric whose labels contain each of `parts`.
    pub fn values(&self, name: &str, parts: &[&str]) -> Vec<f64> {
        let samples = self.0.lines().filter_map(|line| {
            let rest = line.strip_prefix("guideway_").unwrap_or(line).strip_prefix(name)?;
            let (labels, value) = rest.rsplit_once(' ')?;
            let is_whole_name = labels.is_empty() || labels.starts_with('{');
            let matches = parts.iter().all(|part| labels.contains(&format!("\"{part}\"")));
            (is_whole_name && matches).then(|| value.parse().unwrap())
        });
        samples.collect()
    }

    #[track_caller]
    pub fn sum(&self, name: &str, parts: &[&str]) -> f64 {
        let values = self.values(name, parts);
        assert!(!values.is_empty(), "no sample of {name} {parts:?}");
        values.iter().sum()
    }
}
