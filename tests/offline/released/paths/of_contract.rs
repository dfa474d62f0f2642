//! The public items of `contractmon::contract`.

use super::*;

paths! {
    contract { Automaton, Base, CallPattern, Clause, Comparison, Condition, ContractError,
        Contracts, Field, Function, FunctionId, Invariant, Leaf, LockAddress, LockKey,
        MAX_ARGUMENTS, MAX_CALLS_PER_SIDE, MAX_CLAUSES, MAX_FIELDS, MAX_FILE_BYTES,
        MAX_INCLUDE_DEPTH, MAX_NESTING, MAX_STATES, MAX_VARIABLES, NamePattern, Place, Rule,
        Signature, Source, Sources, Sum, Term, Type, VariableSet, demangle, short_name }
}

constants! {
    contract::Leaf::POINTER: contract::Leaf;
    contract::MAX_FILE_BYTES: usize;
    contract::MAX_INCLUDE_DEPTH: usize;
    contract::MAX_CLAUSES: usize;
    contract::MAX_NESTING: usize;
    contract::MAX_CALLS_PER_SIDE: usize;
    contract::MAX_STATES: usize;
    contract::MAX_VARIABLES: usize;
    contract::MAX_ARGUMENTS: usize;
    contract::MAX_FIELDS: usize;
}

aliases! {
    contract::FunctionId = usize;
    contract::VariableSet = u16;
}

fields! {
    contract::Automaton { calls: Vec<contract::CallPattern>, first: Vec<usize>, follow:
        Vec<Vec<usize>>, accepts: Vec<bool>, states: Vec<(usize, contract::VariableSet)> }
    contract::Invariant { object: usize, lock: contract::LockAddress, fields: Vec<(contract::Field,
        contract::Place)>, condition: contract::Condition, condition_place: contract::Place }
    contract::LockAddress { base: contract::Base, fields: Vec<String>, offset: i32, is_indirect:
        bool, place: contract::Place }
    contract::Sum { constant: i128, fields: Vec<(usize, i8)> }
    contract::ContractError { message: String, place: Option<contract::Place>, hint: String }
    contract::Place { source: Arc<contract::Source>, span: Range<usize> }
    contract::Source { identity: String, path: String, text: String, is_pack: bool }
    contract::Signature { parameters: Vec<contract::Type>, result: contract::Type }
    contract::Type { loads: Vec<i32>, leaf: contract::Leaf }
    contract::Contracts { functions: Vec<contract::Function>, clauses: Vec<contract::Clause>, files:
        Vec<String> }
    contract::Function { name: contract::NamePattern, signature: Option<contract::Signature>,
        libraries: Vec<String>, place: contract::Place }
    contract::Clause { name: String, place: contract::Place, variables: Vec<String>, rule:
        contract::Rule }
    contract::CallPattern { function: contract::FunctionId, arguments: Vec<contract::Term>, result:
        contract::Term }
}

variants! {
    contract::Base::Variable { 0: usize }
    contract::Base::Global { 0: String }
    contract::Base::Named { 0: String }
    contract::Comparison::Less {}
    contract::Comparison::AtMost {}
    contract::Comparison::Equal {}
    contract::Comparison::Unequal {}
    contract::Comparison::AtLeast {}
    contract::Comparison::Greater {}
    contract::Condition::All { 0: Vec<contract::Condition> }
    contract::Condition::Any { 0: Vec<contract::Condition> }
    contract::Condition::Not { 0: Box<contract::Condition> }
    contract::Condition::Compare { 0: contract::Sum, 1: contract::Comparison, 2: contract::Sum }
    contract::Field::Member { 0: Vec<String> }
    contract::Field::At { offset: i32, leaf: contract::Leaf }
    contract::Leaf::Unknown {}
    contract::Leaf::Bool {}
    contract::Leaf::Int { bytes: u8, signed: bool }
    contract::Leaf::Float {}
    contract::Leaf::CString {}
    contract::Leaf::Slice {}
    contract::Leaf::StdString {}
    contract::Rule::Contract { target: contract::Automaton, spoiler: contract::Automaton }
    contract::Rule::Drop { calls: Vec<contract::CallPattern> }
    contract::Rule::Sync { senders: Vec<contract::CallPattern>, receivers:
        Vec<contract::CallPattern>, key: contract::VariableSet }
    contract::Rule::Lock { acquires: Vec<contract::CallPattern>, releases:
        Vec<contract::CallPattern>, shared: bool, lock: contract::LockKey }
    contract::Rule::Serial { writes: Vec<contract::CallPattern>, reads: Vec<contract::CallPattern>,
        key: contract::VariableSet }
    contract::Rule::Guarded { calls: Vec<contract::CallPattern>, lock: contract::LockAddress,
        shared: bool }
    contract::Rule::Invariant { calls: Vec<contract::CallPattern>, invariant:
        Box<contract::Invariant> }
    contract::LockKey::Variable { 0: usize }
    contract::LockKey::Variables { 0: contract::VariableSet }
    contract::LockKey::Named { 0: String }
    contract::Term::Any {}
    contract::Term::Variable { 0: usize }
    contract::Term::Literal { 0: value::Value }
}

traits! {
    contract::Automaton: Debug, Send, Sync;
    contract::Base: Clone, Debug, Eq, PartialEq, Send, Sync;
    contract::Comparison: Clone, Copy, Debug, Eq, PartialEq, Send, Sync;
    contract::Condition: Clone, Debug, Eq, PartialEq, Send, Sync;
    contract::Field: Clone, Debug, Display, Eq, PartialEq, Send, Sync;
    contract::Invariant: Clone, Debug, Send, Sync;
    contract::LockAddress: Clone, Debug, Send, Sync;
    contract::Sum: Clone, Debug, Default, Eq, PartialEq, Send, Sync;
    contract::NamePattern: Debug, Send, Sync;
    contract::ContractError: Clone, Debug, Display, Error, Send, Sync;
    contract::Place: Clone, Debug, Display, Send, Sync;
    contract::Source: Debug, Send, Sync;
    contract::Leaf: Clone, Copy, Debug, Default, Eq, Hash, PartialEq, Send, Sync;
    contract::Signature: Clone, Debug, Eq, PartialEq, Send, Sync;
    contract::Type: Clone, Debug, Default, Eq, Hash, PartialEq, Send, Sync;
    contract::Contracts: Debug, Default, Send, Sync;
    contract::Function: Debug, Send, Sync;
    contract::Clause: Debug, Send, Sync;
    contract::Rule: Debug, Send, Sync;
    contract::LockKey: Clone, Debug, Eq, PartialEq, Send, Sync;
    contract::CallPattern: Clone, Debug, Eq, PartialEq, Send, Sync;
    contract::Term: Clone, Debug, Eq, PartialEq, Send, Sync;
}

functions! {
    contract::Automaton::variables(&contract::Automaton) -> contract::VariableSet;
    contract::Condition::holds(&contract::Condition, &[i128]) -> bool;
    contract::NamePattern::new(&str) -> contract::NamePattern;
    contract::NamePattern::as_str(&contract::NamePattern) -> &str;
    contract::NamePattern::may_match_symbol(&contract::NamePattern, &str) -> bool;
    contract::NamePattern::matches(&contract::NamePattern, &str) -> bool;
    contract::demangle(&str) -> String;
    contract::short_name(&str) -> String;
    contract::Place::line(&contract::Place) -> usize;
    contract::Place::text(&contract::Place) -> String;
    contract::Leaf::is_text(contract::Leaf) -> bool;
    contract::Leaf::bytes(contract::Leaf) -> u8;
    contract::Leaf::narrow(contract::Leaf, u64) -> u64;
    contract::Leaf::narrow_value(contract::Leaf, &mut value::Value) -> ();
    contract::Contracts::compile(&[String], &dyn contract::Sources) -> Result<contract::Contracts,
        contract::ContractError>;
    contract::Contracts::from_text(&str) -> Result<contract::Contracts, contract::ContractError>;
    contract::Contracts::functions_matching(&contract::Contracts, &str) ->
        Vec<contract::FunctionId>;
    contract::Contracts::signature_of(&contract::Contracts, &[contract::FunctionId]) ->
        Option<&contract::Signature>;
    contract::Contracts::only_synchronise(&contract::Contracts, &[contract::FunctionId]) -> bool;
    contract::Contracts::only_acquire(&contract::Contracts, &[contract::FunctionId]) -> bool;
    contract::Contracts::may_wait(&contract::Contracts, &[contract::FunctionId]) -> bool;
    contract::Contracts::calls(&contract::Contracts) -> _;
    contract::Clause::calls(&contract::Clause) -> Vec<&contract::CallPattern>;
    contract::Rule::keyword(&contract::Rule) -> &str;
    contract::Rule::can_be_violated(&contract::Rule) -> bool;
    contract::Rule::needs_locks(&contract::Rule) -> bool;
    contract::Rule::counted(&contract::Rule) -> [&str; 2];
    contract::Rule::lists(&contract::Rule) -> [&[contract::CallPattern]; 2];
    contract::CallPattern::has(&contract::CallPattern, usize) -> bool;
    contract::CallPattern::position_of(&contract::CallPattern, usize) -> Option<usize>;
    contract::CallPattern::terms(&contract::CallPattern) -> _;
    contract::CallPattern::variables(&contract::CallPattern) -> contract::VariableSet;
}
