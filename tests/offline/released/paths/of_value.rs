//! The public items of `contractmon::value`.

use super::*;

paths! {
    value { Value }
}

variants! {
    value::Value::Unreadable {}
    value::Value::Int { 0: u64 }
    value::Value::Text { 0: Arc<String> }
}

traits! {
    value::Value: Clone, Debug, Default, DeserializeOwned, Display, Eq, Hash, PartialEq, Send,
        Serialize, Sync;
}

functions! {
    value::Value::heap_bytes(&value::Value) -> usize;
    value::Value::from_bytes(&[u8]) -> value::Value;
}
