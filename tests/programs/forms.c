// Runs single instructions from a file of cases, each from a known state, and prints the state that
// each leaves. It does so once, waits for a line, and does so again.
//
// tests/live/forms/cases.rs writes the file, and has the same addresses and layout.
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum { CASES = 0x10000000, ARENA = 0x0fff0000, EXITS = ARENA + 4096 };
enum { ARENA_WORDS = 48, OPERAND_WORD = 16, STACK_WORD = 32 };

struct test_case {
    uint8_t code[64];
    uint64_t registers[16], flags;
    // Put at the memory operand and on top of the stack, for the branches that read those.
    uint64_t target;
    uint8_t padding[48];
};

// The trampoline below reads and writes these.
uint64_t registers[16], flags, vectors[32], entry, branched, saved_stack, saved_fs;
_Alignas(16) uint64_t x87[14];

void run_case(void), went_on(void), took_branch(void);

__asm__(".text\n"
        ".macro each_register action\n"
        "  .set slot, 0\n"
        "  .irp name, rax,rcx,rdx,rbx,rsp,rbp,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15\n"
        "    \\action \\name\n"
        "    .set slot, slot + 1\n"
        "  .endr\n"
        ".endm\n"
        ".macro load name\n"
        "  mov registers + 8 * slot(%rip), %\\name\n"
        ".endm\n"
        ".macro store name\n"
        "  mov %\\name, registers + 8 * slot(%rip)\n"
        ".endm\n"
        ".macro arch_prctl code, argument:vararg\n"
        "  mov $158, %eax\n"
        "  mov $\\code, %edi\n"
        "  \\argument, %rsi\n"
        "  syscall\n"
        ".endm\n"
        "run_case:\n"
        "  .irp name, rbx,rbp,r12,r13,r14,r15\n push %\\name\n .endr\n"
        "  mov %rsp, saved_stack(%rip)\n"
        // A known base for `fs`, so that the cases can aim such operands at the arena.
        "  arch_prctl 0x1003, lea saved_fs(%rip)\n"
        "  arch_prctl 0x1002, mov $0x1000\n"
        "  fninit\n fldpi\n"
        "  .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n"
        "    movups vectors + 16 * \\n(%rip), %xmm\\n\n"
        "  .endr\n"
        "  push flags(%rip)\n popf\n"
        "  each_register load\n"
        "  jmp *entry(%rip)\n"
        "took_branch:\n"
        "  movq $1, branched(%rip)\n"
        "went_on:\n"
        "  each_register store\n"
        "  mov saved_stack(%rip), %rsp\n"
        "  pushf\n pop flags(%rip)\n"
        "  .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n"
        "    movups %xmm\\n, vectors + 16 * \\n(%rip)\n"
        "  .endr\n"
        "  fnsave x87(%rip)\n"
        "  arch_prctl 0x1002, mov saved_fs(%rip)\n"
        "  .irp name, r15,r14,r13,r12,rbp,rbx\n pop %\\name\n .endr\n"
        "  ret\n");

static uint64_t digest(const void *start, size_t length) {
    uint64_t hash = 0xcbf29ce484222325;
    for (const uint8_t *byte = start; length--; byte++)
        hash = (hash ^ *byte) * 0x100000001b3;
    return hash;
}

static void run(const struct test_case *one) {
    uint64_t *arena = (uint64_t *)ARENA;
    for (int word = 0; word < ARENA_WORDS; word++)
        arena[word] = 0x9e3779b97f4a7c15 * (word + 1);
    for (int word = 0; word < 32; word++)
        vectors[word] = 0xc2b2ae3d27d4eb4f * (word + 1);
    arena[OPERAND_WORD] = arena[STACK_WORD] = one->target;
    memcpy(registers, one->registers, sizeof registers);
    flags = one->flags;
    entry = (uint64_t)one->code;
    branched = 0;
    run_case();
    printf("branched=%lu flags=%lx", branched, flags);
    for (int number = 0; number < 16; number++)
        printf(" r%d=%lx", number, registers[number]);
    // The top x87 register follows 28 bytes of status, which hold the address that it ran at.
    printf(" vectors=%lx x87=%lx memory=%lx\n", digest(vectors, sizeof vectors),
           digest((uint8_t *)x87 + 28, 10), digest(arena, 8 * ARENA_WORDS));
}

int main(int count, char **arguments) {
    struct stat about;
    int file = count == 2 ? open(arguments[1], O_RDONLY) : -1;
    if (file < 0 || fstat(file, &about))
        return 1;
    int fixed = MAP_PRIVATE | MAP_FIXED_NOREPLACE;
    struct test_case *cases = mmap((void *)CASES, about.st_size, PROT_READ | PROT_EXEC, fixed, file, 0);
    void *arena = mmap((void *)ARENA, 8192, PROT_READ | PROT_WRITE, fixed | MAP_ANONYMOUS, -1, 0);
    if (cases == MAP_FAILED || arena == MAP_FAILED)
        return 1;
    void (**exits)(void) = (void (**)(void))EXITS;
    exits[0] = went_on;
    exits[1] = took_branch;
    for (int pass = 1; pass <= 2; pass++) {
        for (size_t index = 0; index < about.st_size / sizeof *cases; index++)
            run(&cases[index]);
        printf("end of pass %d\n", pass);
        fflush(stdout);
        getchar();
    }
    return 0;
}
