# Functions for the tests in this folder. None of them is ever run.
.intel_syntax noprefix

.macro function name
    .type \name, @function
\name:
    .cfi_startproc
.endm

.macro end name
    .cfi_endproc
    .size \name, . - \name
.endm

.macro variable name
    .type \name, @object
    .size \name, 8
\name:
    .quad 0
.endm

.text

# Sliding.

function moves_argument
    lea rax, [rdi + 16]
    xor edi, edi
    sub rsp, 24
    nop
    add rsp, 24
    ret
end moves_argument

function narrows_argument
    mov edi, edi
    nop
    ret
end narrows_argument

function stores
    mov [rdi], rsi
    nop
    ret
end stores

function spills
    mov [rsp - 8], rsi
    nop
    ret
end spills

function loops
    xor eax, eax
1:  dec rdi
    jnz 1b
    ret
end loops

function opens_with_atomic
    lock inc dword ptr [rdi]
    ret
end opens_with_atomic

# Bodies and exits.

function has_three_exits
    test edi, edi
    jz stores
    js 1f
    ret
1:  jmp imported@PLT
end has_three_exits

function switches_with_frame
    push rbx
    .cfi_adjust_cfa_offset 8
    jmp rax
end switches_with_frame

function jumps_by_pointer
    jmp rax
end jumps_by_pointer

function runs_on
    xor eax, eax
end runs_on

function reads_return_address
    push rbx
    .cfi_adjust_cfa_offset 8
    mov rax, [rsp + 8]
    pop rbx
    .cfi_adjust_cfa_offset -8
    ret
end reads_return_address

function holds_data
    ret
    .byte 0x06, 0x06
end holds_data

function jumps_into_instruction
    jmp 1f + 1
1:  mov eax, 0xc3
    ret
end jumps_into_instruction

function skips_lock_prefix
    jz 1f + 1
1:  lock inc dword ptr [rdi]
    ret
end skips_lock_prefix

# Callers and unwinding.

function called
    ret
end called

function tail_called
    ret
end tail_called

function jumps_to_neighbour
    jmp tail_called
end jumps_to_neighbour

function pointed_to
    ret
end pointed_to

function in_table
    ret
end in_table

function inner
    push rbp
    .cfi_adjust_cfa_offset 8
    .cfi_offset rbp, -16
    call called
    pop rbp
    .cfi_adjust_cfa_offset -8
    ret
end inner

.globl outer
function outer
    push rbp
    .cfi_adjust_cfa_offset 8
    .cfi_offset rbp, -16
    mov rbp, rsp
    .cfi_def_cfa_register rbp
    sub rsp, rdi
    call inner
    lea rdi, [rip + pointed_to]
    call imported@PLT
    leave
    .cfi_def_cfa rsp, 8
    ret
end outer

# Stack switches.

function switches_stacks
    mov [rdi], rsp
    mov rsp, [rsi]
    ret
end switches_stacks

function jumps_back
    mov rsp, [rdi]
    ret
end jumps_back

.type has_no_extent, @function
has_no_extent:
    mov rsp, rsi
    pop rbx
    pop rbp
    pop r12
    pop r13
    ret

.data
    .quad in_table
variable only_lock
variable lock_of_each_file
variable _ZN4shop4lockE

.section .note.GNU-stack, "", @progbits
