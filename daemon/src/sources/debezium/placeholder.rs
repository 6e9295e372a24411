//! The connector's stand-in for a value that the database did not send, in each type's spelling.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};
use md5::{Digest, Md5};
use serde_json::{Value as Json, json};

const DEFAULT: &str = "__debezium_unavailable_value";

#[derive(Clone)]
pub(super) struct Placeholder {
    spellings: Vec<Json>,
    /// No spelling has longer JSON, even with spaces and escapes.
    longest: usize,
}

impl Default for Placeholder {
    fn default() -> Self {
        Self::of(&[DEFAULT.as_bytes()])
    }
}

impl Placeholder {
    /// `setting` is the connector's `unavailable.value.placeholder`.
    pub(super) fn new(setting: &str) -> Result<Self, String> {
        let Some(digits) = setting.strip_prefix("hex:") else {
            return Ok(Self::of(&[setting.as_bytes()]));
        };
        let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
        let bytes: Option<Vec<u8>> = (0..digits.len()).step_by(2).map(byte).collect();
        let bytes = bytes.ok_or("`placeholder` needs pairs of hexadecimal digits after `hex:`")?;
        // Only PostgreSQL's connector decodes it.
        Ok(Self::of(&[&bytes, setting.as_bytes()]))
    }

    fn of(readings: &[&[u8]]) -> Self {
        let spellings: Vec<_> = readings.iter().flat_map(|bytes| spellings(bytes)).collect();
        let longest = spellings.iter().map(|json| json.to_string().len()).max().unwrap_or(0) * 6;
        Self { spellings, longest }
    }

    pub(super) fn matches(&self, json: &str) -> bool {
        json.len() <= self.longest
            && json.starts_with(['"', '[', '{'])
            && serde_json::from_str(json).is_ok_and(|json| self.spellings.contains(&json))
    }
}

fn spellings(bytes: &[u8]) -> Vec<Json> {
    let text = String::from_utf8_lossy(bytes).into_owned();
    let hstore = json!({ &text: text });
    let integers: Vec<_> = bytes.iter().map(|byte| byte.cast_signed()).collect();
    let mut all = vec![json!(hstore.to_string()), hstore, json!(integers), json!([uuid(bytes)])];
    for scalar in [text, STANDARD.encode(bytes), URL_SAFE.encode(bytes), hex(bytes)] {
        all.extend([json!([scalar]), json!(scalar)]);
    }
    all
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The UUID of version 3, with no namespace.
fn uuid(name: &[u8]) -> String {
    let mut bytes = Md5::digest(name);
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x30, bytes[8] & 0x3f | 0x80);
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&bytes[part])).join("-")
}
