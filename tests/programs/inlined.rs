//! `restock` is inlined unless it is built with `--cfg=keep`.
#![allow(unexpected_cfgs)]

#[inline(never)]
fn audit(count: &mut u32) {
    std::hint::black_box(count);
}

#[cfg_attr(keep, inline(never))]
fn restock(count: &mut u32) {
    audit(count);
    *count += 1;
}

fn main() {
    let mut count = 0;
    restock(&mut count);
    std::hint::black_box(count);
}
