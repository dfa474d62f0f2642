//! These need no compiler and no root: the functions are given as bytes or as symbols.

use contract_common::arch::register;
use contractmon_core::contract::Leaf;
use iced_x86::{Decoder, DecoderOptions, Instruction};

use super::{
    mangled::{self, Kind, Language, ResultHint},
    prologue::{Byte, Prologue},
    usage::{Returns, Usage},
};
use crate::dwarf::Word;

fn code(hex: &str) -> Vec<Instruction> {
    let byte = |pair| u8::from_str_radix(pair, 16).unwrap();
    let bytes: Vec<u8> = hex.split_whitespace().map(byte).collect();
    Decoder::new(64, &bytes, DecoderOptions::NONE).into_iter().collect()
}

fn passed(word: Word, index: u8) -> Byte {
    Byte::Passed { word, index }
}

#[test]
fn a_spill_is_followed_back_to_its_register_or_stack_word() {
    // push rbp; mov rbp, rsp; mov eax, esi; mov [rbp-4], ax; mov rcx, [rbp+24]; mov [rbp-16], rcx; ret
    let code = code("55 48 89 e5 89 f0 66 89 45 fc 48 8b 4d 18 48 89 4d f0 c3");
    let prologue = Prologue::new(&code, 4);
    let rsi = Word::Register(register::RSI);
    assert_eq!(prologue.first_in(-12)[..3], [passed(rsi, 0), passed(rsi, 1), Byte::Unknown]);
    assert_eq!(prologue.first_in(-24)[7], passed(Word::Stack(16), 7));
}

#[test]
fn a_later_assignment_or_a_call_does_not_pass_for_an_argument() {
    // mov [rsp-8], rdi; mov [rsp-8], rsi; sub rsp, 40; call; mov [rsp], rdx; ret
    let code = code("48 89 7c 24 f8 48 89 74 24 f8 48 83 ec 28 e8 00 01 00 00 48 89 14 24 c3");
    let prologue = Prologue::new(&code, 0);
    assert_eq!(prologue.first_in(-8)[0], passed(Word::Register(register::RDI), 0));
    assert_eq!(prologue.first_in(-40)[0], Byte::Unknown);
}

#[test]
fn filling_and_returning_the_first_register_is_noticed() {
    // mov rax, rdi; mov [rdi], rdx; ret
    let builder = Usage::of(&code("48 89 f8 48 89 17 c3"));
    assert!(builder.fills_first && !builder.inspects_first);
    assert_eq!((builder.returns, builder.registers_read()), (Returns::FirstRegister, 3));
    // mov rax, rdi; add [rdi], rsi; ret
    assert!(Usage::of(&code("48 89 f8 48 01 37 c3")).inspects_first);
    // xor edx, edx; mov rax, [rdi]; ret
    let getter = Usage::of(&code("31 d2 48 8b 07 c3"));
    assert_eq!((getter.returns, getter.registers_read()), (Returns::SomethingElse, 1));
}

#[test]
fn an_unoptimised_setter_does_not_return_the_pointer_that_it_leaves_in_rax() {
    // mov [rsp-8], rdi; mov rax, [rsp-8]; mov [rax], rsi
    let setter = "48 89 7c 24 f8 48 8b 44 24 f8 48 89 30";
    assert_eq!(Usage::of(&code(&format!("{setter} c3"))).returns, Returns::SomethingElse);
    let reloaded = format!("{setter} 48 8b 44 24 f8 c3");
    assert_eq!(Usage::of(&code(&reloaded)).returns, Returns::FirstRegister);
}

#[test]
fn a_cpp_symbol_gives_parameters_and_hints_at_the_result() {
    let read = |symbol| mangled::declaration(symbol).unwrap();
    let pointer = Kind::Integer(Leaf::POINTER);

    // Store::load[abi:cxx11](long*)
    let tagged = read("_ZN5Store4loadB5cxx11EPl");
    assert_eq!((tagged.result, tagged.has_this), (ResultHint::MayBeObject, None));
    assert_eq!(tagged.parameters, [pointer]);
    // f(double, Pair, void (*)(int, int), std::vector<int>, ...)
    let mixed = read("_Z1fd4PairPFviiESt6vectorIiSaIiEEz");
    assert_eq!(mixed.parameters, [Kind::Float, Kind::Opaque, pointer, Kind::Address]);
    assert_eq!((mixed.is_variadic, mixed.has_this), (true, Some(false)));
    // std::vector<int> Store::all<int>() const
    let template = read("_ZNK5Store3allIiEESt6vectorIT_SaIS2_EEv");
    assert_eq!((template.result, template.has_this), (ResultHint::Object, Some(true)));
    assert_eq!(template.parameters, []);
    // Store::Store(int)
    assert_eq!(read("_ZN5StoreC2Ei").result, ResultHint::Plain);

    assert!(matches!(mangled::language("_ZN1a5Store3get17h0123456789abcdefE"), Language::Rust));
    assert!(matches!(mangled::language("store_get"), Language::C));
}
