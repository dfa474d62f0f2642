//! The public items of `contractmon::binary`.

use super::*;

paths! {
    binary { Binary, BinaryError, DebugSearch, Module, Segment, Symbol, SymbolKind, callers, code,
        dwarf, flow, open_regular, plan, runtime, slide, unwind }
    binary::callers { Sought, Uses, find_uses }
    binary::code { Destination, STUB_SECTIONS, Step, decode, destination, in_section, step_of,
        through_stub }
    binary::dwarf { Allocator, Dwarf, Entry, Inlined, Member, Parameter, Prototype, Word }
    binary::flow { Body, Exits }
    binary::plan { Callee, Code, Conditions, Definition, GuardReading, Memory, Note, Plan,
        PlanError, Primitive, Probe, Reading, Resolution, Role, Unresolved, loader_probes, name_of,
        resolve }
    binary::runtime { is_c_library, is_loading, is_rust, loads_code, refusal, starts_programs,
        unwinding_hazard }
    binary::slide { Landing, Rules, Wanted, slide }
    binary::unwind { Caller, FrameRule, FrameTable, StackCopy, rule_at }
}

constants! {
    binary::code::STUB_SECTIONS: &[&str];
}

fields! {
    binary::callers::Sought { address: Option<u64>, exported_as: &[&str] }
    binary::callers::Uses { calls: Vec<_>, tail_calls: Vec<_>, escapes: bool }
    binary::dwarf::Member { offset: i32, leaf: Option<contract::Leaf>, is_pointer: bool }
    binary::dwarf::Parameter { words: Vec<binary::dwarf::Word>, leaf: contract::Leaf }
    binary::dwarf::Prototype { parameters: Vec<binary::dwarf::Parameter>, result: contract::Leaf,
        rest: binary::dwarf::Allocator }
    binary::dwarf::Inlined { function: String, location: trace::Location }
    binary::flow::Body { range: Range<u64>, instructions: Vec<_> }
    binary::flow::Exits { returns: Vec<_>, jumps: Vec<binary::code::Destination>,
        reads_return_address: bool }
    binary::plan::Memory { callees: Vec<_>, monitors: Vec<_> }
    binary::plan::Definition { name: String, module: usize, address: u64, functions:
        Vec<contract::FunctionId>, is_clone: bool }
    binary::plan::Resolution { definitions: Vec<binary::plan::Definition>, unresolved:
        Option<binary::plan::Unresolved>, notes: Vec<binary::plan::Note> }
    binary::plan::Unresolved { errors: Vec<contract::ContractError>, awaits_library: bool,
        may_come_later: bool }
    binary::plan::Conditions { evidence: Option<detect::Evidence>, no_uretprobes: Option<String>,
        has_generated_code: bool, is_thrifty: bool, is_sparing: bool }
    binary::plan::Plan { probes: Vec<binary::plan::Probe>, callees: Vec<binary::plan::Callee>,
        predicts: bool, primitive_code: Vec<binary::plan::Code>, memory: binary::plan::Memory,
        unresolved: Option<binary::plan::Unresolved>, notes: Vec<binary::plan::Note> }
    binary::plan::Code { module: usize, range: Range<u64> }
    binary::plan::Callee { definition: binary::plan::Definition, code: Vec<binary::plan::Code>,
        own_parts: usize, is_open_ended: bool, may_wait: bool, inlined: Vec<binary::dwarf::Inlined>
        }
    binary::plan::Probe { module: usize, address: u64, on_return: bool, step: binary::code::Step,
        site: contract_common::Site, role: binary::plan::Role }
    binary::slide::Wanted { register: u8, bytes: u8 }
    binary::slide::Rules { wanted: &[binary::slide::Wanted], keep_stack_pointer: bool,
        may_pass_stores: bool, may_pass_joins: bool, may_spill_result: bool }
    binary::slide::Landing { address: u64, step: binary::code::Step }
    binary::unwind::FrameRule { code: Range<u64>, from_rbp: bool, offset: i64, saved_rbp:
        Option<i64> }
    binary::unwind::StackCopy { address: u64, bytes: &[u8], return_address: u64, rbp: u64 }
    binary::unwind::Caller { code: u64, frame: u64, return_address: Option<u64> }
    binary::DebugSearch { directories: Vec<PathBuf>, root: Option<PathBuf> }
    binary::BinaryError { path: String, reason: String }
    binary::Symbol { address: u64, name: Box<str>, is_exported: bool, size: u64, kind:
        binary::SymbolKind, is_global: bool }
    binary::Segment { address: u64, file_offset: u64, file_size: u64, is_executable: bool,
        is_writable: bool }
    binary::Binary { path: String, entry: u64, is_position_independent: bool, has_interpreter: bool,
        soname: Option<String>, needed: Vec<String>, run_paths: Vec<String>, segments:
        Vec<binary::Segment>, sections: std::collections::HashMap<String, Range<u64>>, symbols:
        Vec<binary::Symbol>, imports: std::collections::HashSet<Box<str>>, slots:
        std::collections::HashMap<u64, Box<str>>, pointers: std::collections::HashMap<u64, u64> }
    binary::Module { binary: Arc<binary::Binary>, bias: u64 }
}

variants! {
    binary::code::Step::Emulated {}
    binary::code::Step::SingleStepped {}
    binary::code::Destination::Local { 0: u64 }
    binary::code::Destination::Named { 0: &str }
    binary::code::Destination::Unknown {}
    binary::dwarf::Word::Register { 0: u8 }
    binary::dwarf::Word::Stack { 0: i32 }
    binary::dwarf::Word::Constant { 0: u64 }
    binary::plan::GuardReading::Argument { position: usize, offset: i32 }
    binary::plan::GuardReading::Global { module: usize, address: u64 }
    binary::plan::GuardReading::Value { 0: usize }
    binary::plan::Primitive::Lock { shared: bool, may_fail: bool }
    binary::plan::Primitive::SpinLock {}
    binary::plan::Primitive::Unlock {}
    binary::plan::Primitive::CondWait {}
    binary::plan::Primitive::Signal {}
    binary::plan::Primitive::Wait { may_fail: bool }
    binary::plan::Primitive::Barrier {}
    binary::plan::Primitive::Once {}
    binary::plan::Primitive::Join {}
    binary::plan::Primitive::Publish {}
    binary::plan::Reading::Unreadable {}
    binary::plan::Reading::Constant { 0: u64 }
    binary::plan::Reading::Int { value: usize, leaf: contract::Leaf }
    binary::plan::Reading::Text { text: usize, spec: contract_common::TextSpec }
    binary::plan::PlanError::Refused { 0: String }
    binary::plan::PlanError::Contract { 0: contract::ContractError }
    binary::plan::PlanError::Binary { 0: binary::BinaryError }
    binary::plan::Note::Info { 0: String }
    binary::plan::Note::Warning { 0: String }
    binary::plan::Role::Entry { callee: usize, arguments: Vec<binary::plan::Reading> }
    binary::plan::Role::Exit { callee: usize, result: binary::plan::Reading, returns_to: Option<u64>
        }
    binary::plan::Role::TailCall { callee: usize, address: u64 }
    binary::plan::Role::Primitive { 0: binary::plan::Primitive }
    binary::plan::Role::Outcome { returns_to: Option<u64> }
    binary::plan::Role::Loader {}
    binary::plan::Role::Start {}
    binary::SymbolKind::Function {}
    binary::SymbolKind::Indirect {}
    binary::SymbolKind::Data {}
}

traits! {
    binary::callers::Sought: Send, Sync;
    binary::callers::Uses: Debug, Default, Send, Sync;
    binary::code::Step: Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, Send, Sync;
    binary::code::Destination: Clone, Copy, Debug, Eq, PartialEq, Send, Sync;
    binary::dwarf::Entry: Clone, Send, Sync;
    binary::dwarf::Member: Clone, Copy, Debug, Eq, PartialEq, Send, Sync;
    binary::dwarf::Allocator: Clone, Debug, Default, Send, Sync;
    binary::dwarf::Parameter: Clone, Debug, Default, Send, Sync;
    binary::dwarf::Prototype: Debug, Default, Send, Sync;
    binary::dwarf::Word: Clone, Copy, Debug, Eq, PartialEq, Send, Sync;
    binary::dwarf::Dwarf: Send, Sync;
    binary::dwarf::Inlined: Clone, Debug, Send, Sync;
    binary::flow::Body: Send, Sync;
    binary::flow::Exits: Default, Send, Sync;
    binary::plan::GuardReading: Clone, Copy, Debug, Send, Sync;
    binary::plan::Memory: Clone, Debug, Default, Send, Sync;
    binary::plan::Primitive: Clone, Copy, Debug, PartialEq, Send, Sync;
    binary::plan::Reading: Clone, Copy, Debug, PartialEq, Send, Sync;
    binary::plan::Definition: Clone, Debug, Send, Sync;
    binary::plan::Resolution: Send, Sync;
    binary::plan::Unresolved: Clone, Debug, Display, Error, Send, Sync;
    binary::plan::PlanError: Debug, Display, Error, Send, Sync;
    binary::plan::Conditions: Clone, Debug, Default, PartialEq, Send, Sync;
    binary::plan::Plan: Default, Send, Sync;
    binary::plan::Note: Clone, Debug, Eq, Hash, PartialEq, Send, Sync;
    binary::plan::Code: Clone, Debug, PartialEq, Send, Sync;
    binary::plan::Callee: Debug, Send, Sync;
    binary::plan::Probe: Clone, Debug, Send, Sync;
    binary::plan::Role: Clone, Debug, PartialEq, Send, Sync;
    binary::slide::Wanted: Clone, Copy, Debug, Send, Sync;
    binary::slide::Rules: Clone, Copy, Debug, Default, Send, Sync;
    binary::slide::Landing: Clone, Debug, Send, Sync;
    binary::unwind::FrameTable: Send, Sync;
    binary::unwind::FrameRule: Clone, Debug, Send, Sync;
    binary::unwind::StackCopy: Send, Sync;
    binary::unwind::Caller: Send, Sync;
    binary::DebugSearch: Clone, Debug, Default, Send, Sync;
    binary::BinaryError: Clone, Debug, Display, Error, Send, Sync;
    binary::SymbolKind: Clone, Copy, Debug, Eq, Ord, PartialEq, Send, Sync;
    binary::Symbol: Debug, Eq, Ord, PartialEq, Send, Sync;
    binary::Segment: Debug, Send, Sync;
    binary::Binary: Send, Sync;
    binary::Module: Clone, Send, Sync;
}

functions! {
    binary::callers::find_uses(&binary::Binary, &[binary::callers::Sought]) ->
        Vec<binary::callers::Uses>;
    binary::code::step_of(&_) -> Option<binary::code::Step>;
    binary::code::decode(&binary::Binary, Range<u64>) -> Vec<_>;
    binary::code::destination(&binary::Binary, &_) -> binary::code::Destination;
    binary::code::through_stub(&binary::Binary, u64) -> Option<binary::code::Destination>;
    binary::code::in_section(&binary::Binary, u64, &[&str]) -> bool;
    binary::dwarf::Entry::tag(&binary::dwarf::Entry) -> _;
    binary::dwarf::Entry::follow(&binary::dwarf::Entry, _) -> Option<binary::dwarf::Entry>;
    binary::dwarf::Entry::number(&binary::dwarf::Entry, _) -> Option<u64>;
    binary::dwarf::Entry::text(&binary::dwarf::Entry, _) -> Option<String>;
    binary::dwarf::Entry::value_type(&binary::dwarf::Entry) -> Option<binary::dwarf::Entry>;
    binary::dwarf::Entry::children(&binary::dwarf::Entry) -> Vec<binary::dwarf::Entry>;
    binary::dwarf::Entry::member(&binary::dwarf::Entry, &[String]) -> Result<binary::dwarf::Member,
        String>;
    binary::dwarf::Allocator::take(&mut binary::dwarf::Allocator, usize, usize) ->
        Vec<binary::dwarf::Word>;
    binary::dwarf::Dwarf::pointee(&binary::dwarf::Dwarf, u64, Option<usize>) ->
        Option<binary::dwarf::Entry>;
    binary::dwarf::Dwarf::global_type(&binary::dwarf::Dwarf, u64) -> Option<binary::dwarf::Entry>;
    binary::dwarf::Dwarf::prototype(&binary::dwarf::Dwarf, u64, bool) -> _;
    binary::dwarf::Dwarf::inline_stack(&binary::dwarf::Dwarf, u64) -> Vec<(String, Option<String>,
        Option<u32>)>;
    binary::dwarf::Dwarf::function_at(&binary::dwarf::Dwarf, u64) -> _;
    binary::flow::Body::at(&binary::Binary, u64) -> Option<binary::flow::Body>;
    binary::flow::Body::from(&binary::flow::Body, u64) -> &[_];
    binary::flow::Body::call_before(&binary::flow::Body, u64) -> Option<&_>;
    binary::flow::Body::is_branch_target(&binary::flow::Body, u64) -> bool;
    binary::flow::Body::exits(&binary::flow::Body, &binary::Binary) -> binary::flow::Exits;
    binary::plan::loader_probes(&[binary::Module]) -> Vec<binary::plan::Probe>;
    binary::plan::Primitive::may_fail(binary::plan::Primitive) -> bool;
    binary::plan::resolve(&contract::Contracts, &[binary::Module], bool) ->
        Result<binary::plan::Resolution, binary::plan::PlanError>;
    binary::plan::Plan::new(&contract::Contracts, &[binary::Module], &binary::plan::Conditions) ->
        Result<binary::plan::Plan, binary::plan::PlanError>;
    binary::plan::Plan::return_site_probe(&binary::plan::Plan, &[binary::Module], usize, usize, u64)
        -> Option<binary::plan::Probe>;
    binary::plan::name_of(&str) -> String;
    binary::runtime::is_c_library(&binary::Binary) -> bool;
    binary::runtime::loads_code(&binary::Binary) -> bool;
    binary::runtime::starts_programs(&binary::Binary) -> bool;
    binary::runtime::is_loading(&[binary::Module]) -> bool;
    binary::runtime::refusal(&[binary::Module]) -> Option<String>;
    binary::runtime::is_rust(&binary::Binary) -> bool;
    binary::runtime::unwinding_hazard(&[binary::Module]) -> Option<String>;
    binary::slide::Landing::unmoved(u64, binary::code::Step) -> binary::slide::Landing;
    binary::slide::Landing::find(&binary::slide::Landing, binary::slide::Wanted) -> Option<(u8,
        i32)>;
    binary::slide::Landing::stack_offset(&binary::slide::Landing) -> Option<i32>;
    binary::slide::slide(&binary::flow::Body, u64, binary::slide::Rules) ->
        Option<binary::slide::Landing>;
    binary::unwind::FrameTable::ranges(&binary::unwind::FrameTable) -> _;
    binary::unwind::FrameTable::range_at(&binary::unwind::FrameTable, u64) -> Option<Range<u64>>;
    binary::unwind::FrameTable::rules(&binary::unwind::FrameTable, u64) ->
        Vec<binary::unwind::FrameRule>;
    binary::unwind::rule_at(&[binary::unwind::FrameRule], u64) ->
        Option<&binary::unwind::FrameRule>;
    binary::unwind::StackCopy::callers(&binary::unwind::StackCopy, &[binary::Module]) ->
        Vec<binary::unwind::Caller>;
    binary::open_regular(&Path) -> io::Result<std::fs::File>;
    binary::Binary::open(&Path, &binary::DebugSearch) -> Result<binary::Binary,
        binary::BinaryError>;
    binary::Binary::from_file(std::fs::File, &str, &binary::DebugSearch) -> Result<binary::Binary,
        binary::BinaryError>;
    binary::Binary::file(&binary::Binary) -> &std::fs::File;
    binary::Binary::file_name(&binary::Binary) -> &str;
    binary::Binary::segment_at(&binary::Binary, u64) -> Option<&binary::Segment>;
    binary::Binary::is_code(&binary::Binary, u64) -> bool;
    binary::Binary::file_offset(&binary::Binary, u64) -> Option<u64>;
    binary::Binary::read(&binary::Binary, u64, u64) -> Vec<u8>;
    binary::Binary::functions(&binary::Binary) -> _;
    binary::Binary::symbols_at(&binary::Binary, u64) -> &[binary::Symbol];
    binary::Binary::symbol_containing(&binary::Binary, u64) -> Option<&binary::Symbol>;
    binary::Binary::function_range(&binary::Binary, u64) -> Option<Range<u64>>;
    binary::Binary::frames(&binary::Binary) -> &binary::unwind::FrameTable;
    binary::Binary::dwarf(&binary::Binary) -> Result<Option<&binary::dwarf::Dwarf>,
        &binary::BinaryError>;
    binary::Binary::locate(&binary::Binary, u64) -> trace::Location;
    binary::Binary::locate_by_symbol(&binary::Binary, u64) -> trace::Location;
    binary::Module::find(&[binary::Module], u64) -> Option<(usize, u64)>;
}
