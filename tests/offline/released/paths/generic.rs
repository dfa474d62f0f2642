//! The functions that are generic, each with the types that a client might give it, and the traits.

use super::*;

fn functions() {
    let _ = any::<&binary::dwarf::Dwarf>().inlined(|name: &str| Some(name.to_owned()));
    let _: bool = any::<&binary::Binary>().is_called(|name: &str| name.is_empty());
    let _: binary::BinaryError = any::<&binary::Binary>().dwarf_error(&"reason");
    let _: bool = any::<&contract::Automaton>().can_match(|id: contract::FunctionId| id == 0);
    let _: bool = any::<&contract::Clause>().applies(|id: contract::FunctionId| id == 0);
    let _: contract::ContractError = any::<&contract::Place>().error("message", String::new());
    any::<&mut probe::launch::Launched>().tend(any::<&mut probe::Monitor>(), &mut Client);
    let _: Result<(), probe::ProbeError> = probe::with_empty_probes(1_u32, "function", || ());
    let _: io::Result<()> = report::json::write_line(&mut io::sink(), "type", &0);
    let _: Vec<String> = text::near_matches("wanted", ["candidate"]);
    let _: Option<String> = text::suggestion("wanted", ["candidate"]);
    let _: value::Value = value::Value::text("text");
}

struct Client;

impl probe::Sink for Client {
    fn event(&mut self, _: probe::WatchId, _: trace::Event) {}
    fn notice(&mut self, _: probe::WatchId, _: u32, _: probe::Notice) {}
}

impl probe::launch::Verdict for Client {
    fn has_failed(&self, _: u32) -> bool {
        false
    }
}

impl contract::Sources for Client {
    fn open(&self, _: &str, _: Option<&contract::Source>) -> Result<contract::Source, String> {
        any()
    }
}
