package contractmon.agent;

import contractmon.runtime.Record;
import org.objectweb.asm.Opcodes;
import org.objectweb.asm.Type;
import org.objectweb.asm.tree.AbstractInsnNode;
import org.objectweb.asm.tree.FieldInsnNode;
import org.objectweb.asm.tree.InsnList;
import org.objectweb.asm.tree.InsnNode;
import org.objectweb.asm.tree.MethodInsnNode;
import org.objectweb.asm.tree.MethodNode;
import org.objectweb.asm.tree.VarInsnNode;

/**
 * Puts hooks where volatile memory is used, where threads start and are joined, and around a class's initialiser. A
 * write is recorded before it is made and a read afterwards, so the records never show less order than there was.
 */
final class OrderRewriter {
    /** The flag of the JDK's classes of threads, whose own locks and fields are left alone. */
    static final char ONLY_THREADS = 't';
    private static final String THREAD = "java/lang/Thread";

    private final Edit edit;
    private final ClassRewriter owner;
    private final MethodNode method;
    private final boolean isThread;
    private final boolean isInitialiser;

    OrderRewriter(Edit edit) {
        this.edit = edit;
        owner = edit.owner;
        method = edit.method;
        isThread = owner.jdkFlag == ONLY_THREADS;
        isInitialiser = method.name.equals("<clinit>") && owner.jdkFlag == 0;
    }

    private InsnList onThis(int kind) {
        return edit.order(kind, 0, new VarInsnNode(Opcodes.ALOAD, 0));
    }

    void visit(AbstractInsnNode instruction) {
        if (isThread) {
            visitInThread(instruction);
        } else if (instruction instanceof FieldInsnNode) {
            visitField((FieldInsnNode) instruction);
        } else if (instruction instanceof MethodInsnNode && instruction.getOpcode() == Opcodes.INVOKEVIRTUAL) {
            visitCall((MethodInsnNode) instruction);
        } else if (Edit.isReturn(instruction) && awaitsTask()) {
            method.instructions.insertBefore(instruction, onThis(Record.READ));
        } else if (isInitialiser && Edit.isReturn(instruction) && !owner.wasLoaded) {
            method.instructions.insertBefore(instruction,
                    edit.order(Record.INITIALISED, 0, new InsnNode(Opcodes.ACONST_NULL)));
        }
    }

    /** A thread that helps the pool while it waits may learn that its task is done in code that has no hooks. */
    private boolean awaitsTask() {
        return owner.type.name.equals("java/util/concurrent/ForkJoinTask") && (method.access & Opcodes.ACC_STATIC) == 0
                && method.name.matches("(?i).*(join|invoke|awaitDone).*|get");
    }

    private void visitInThread(AbstractInsnNode instruction) {
        if (instruction instanceof MethodInsnNode && ((MethodInsnNode) instruction).name.equals("start0")) {
            method.instructions.insertBefore(instruction, onThis(Record.FORK));
        } else if (Edit.isReturn(instruction) && owner.type.name.equals(THREAD)
                && (method.name.equals("join") || method.name.equals("isAlive") || method.name.equals("getState"))) {
            method.instructions.insertBefore(instruction, onThis(Record.JOIN));
        }
    }

    void finish() {
        String whole = owner.type.name + "." + method.name + method.desc;
        if (whole.equals("java/lang/VirtualThread.start(Ljdk/internal/vm/ThreadContainer;)V")) {
            method.instructions.insert(onThis(Record.FORK));
        } else if (whole.startsWith("java/util/concurrent/ForkJoinTask.fork(")) {
            // The thread that runs a task reads its volatile status first.
            method.instructions.insert(onThis(Record.WRITE));
        } else if (isInitialiser && !owner.wasLoaded) {
            method.instructions.insert(edit.order(Record.INITIALISING, 0, new InsnNode(Opcodes.ACONST_NULL)));
        }
    }

    private void visitField(FieldInsnNode access) {
        int opcode = access.getOpcode();
        // An object that is being constructed cannot be passed on, and is not shared yet.
        if (opcode == Opcodes.PUTFIELD && method.name.equals("<init>") && access.owner.equals(owner.type.name)) {
            return;
        }
        String declarer = owner.shapes.declarerIfVolatile(owner.loader, access.owner, access.name, !owner.wasLoaded);
        if (declarer == null) {
            return;
        }
        Type type = Type.getType(access.desc);
        int field = (declarer + access.name).hashCode() & 0x7fffff | 1;
        InsnList all = method.instructions;
        if (opcode == Opcodes.GETSTATIC) {
            all.insert(access, edit.order(Record.READ, field, new InsnNode(Opcodes.ACONST_NULL)));
        } else if (opcode == Opcodes.PUTSTATIC) {
            all.insertBefore(access, edit.order(Record.WRITE, field, new InsnNode(Opcodes.ACONST_NULL)));
        } else if (opcode == Opcodes.GETFIELD) {
            all.insertBefore(access, new InsnNode(Opcodes.DUP));
            all.insert(access, type.getSize() == 1 ? edit.order(Record.READ, field, new InsnNode(Opcodes.SWAP))
                    : edit.order(Record.READ, field, new InsnNode(Opcodes.DUP2_X1), new InsnNode(Opcodes.POP2)));
        } else {
            InsnList before = new InsnList();
            int[] slots = edit.spill(new Type[] {type}, before);
            before.add(edit.order(Record.WRITE, field, new InsnNode(Opcodes.DUP)));
            Edit.reload(new Type[] {type}, slots, before);
            all.insertBefore(access, before);
        }
    }

    /** VarHandles, field updaters and Unsafe all take the object whose memory it is first. */
    private void visitCall(MethodInsnNode call) {
        String name = call.name;
        boolean isHandle = call.owner.equals("java/lang/invoke/VarHandle");
        boolean isUpdater = call.owner.startsWith("java/util/concurrent/atomic/") && call.owner.endsWith("Updater");
        if (!isHandle && !isUpdater && !call.owner.endsWith("/misc/Unsafe")) {
            return;
        }
        boolean compares = name.startsWith("compareAnd") || name.startsWith("weakCompareAnd");
        boolean updates = compares || name.startsWith("getAnd") || name.endsWith("AndGet");
        // A plain access through a handle often has a fence beside it, so it counts too.
        boolean isOrdered = isHandle || isUpdater || name.endsWith("Volatile") || name.endsWith("Acquire")
                || name.endsWith("Release") || name.startsWith("putOrdered");
        boolean reads = updates || isOrdered && name.startsWith("get") && !name.equals("getClass");
        boolean writes = updates || isOrdered && (name.contains("Set") || name.startsWith("set")
                || name.startsWith("put"));
        Type[] arguments = Type.getArgumentTypes(call.desc);
        if (!reads && !writes) {
            return;
        }
        // The handle of a static field is given values alone.
        boolean hasObject = arguments.length > (isHandle ? compares ? 2 : writes ? 1 : 0 : 0)
                && arguments[0].getSort() >= Type.ARRAY;
        InsnList before = new InsnList();
        int[] slots = edit.spill(arguments, before);
        if (writes) {
            before.add(edit.order(Record.WRITE, 0, pushObject(hasObject, slots)));
        }
        Edit.reload(arguments, slots, before);
        method.instructions.insertBefore(call, before);
        if (reads) {
            method.instructions.insert(call, edit.order(Record.READ, 0, pushObject(hasObject, slots)));
        }
    }

    private static AbstractInsnNode pushObject(boolean hasObject, int[] slots) {
        return hasObject ? new VarInsnNode(Opcodes.ALOAD, slots[0]) : new InsnNode(Opcodes.ACONST_NULL);
    }
}
