package contractmon.agent;

import contractmon.runtime.Hooks;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.objectweb.asm.Label;
import org.objectweb.asm.Opcodes;
import org.objectweb.asm.Type;
import org.objectweb.asm.commons.AnalyzerAdapter;
import org.objectweb.asm.tree.AbstractInsnNode;
import org.objectweb.asm.tree.FrameNode;
import org.objectweb.asm.tree.InsnList;
import org.objectweb.asm.tree.InsnNode;
import org.objectweb.asm.tree.JumpInsnNode;
import org.objectweb.asm.tree.LabelNode;
import org.objectweb.asm.tree.LdcInsnNode;
import org.objectweb.asm.tree.LineNumberNode;
import org.objectweb.asm.tree.MethodInsnNode;
import org.objectweb.asm.tree.MethodNode;
import org.objectweb.asm.tree.TryCatchBlockNode;
import org.objectweb.asm.tree.VarInsnNode;

/** One method while hooks are put in: where we are in it, the types that are there, and pieces of new code. */
final class Edit {
    static final String OBJECT = "Ljava/lang/Object;";
    private static final String HOOKS = Type.getInternalName(Hooks.class);
    /** No hook needs more of the operand stack than this. */
    static final int EXTRA_STACK = 6;

    final ClassRewriter owner;
    final MethodNode method;
    final Hooked hooked = new Hooked();
    /** The method's own locals lie below this. */
    final int firstSpare;

    private final Map<Label, LabelNode> labels = new HashMap<>();
    private final AnalyzerAdapter types;
    private int line;
    private AbstractInsnNode[] original;
    /** How many of those have been visited, and how many the types have moved past. */
    private int visited;
    private int typed;

    Edit(ClassRewriter owner, MethodNode method, boolean hasFrames) {
        this.owner = owner;
        this.method = method;
        firstSpare = method.maxLocals;
        types = hasFrames ? new AnalyzerAdapter(owner.type.name, method.access, method.name, method.desc, null) : null;
    }

    /** Gives each of the original instructions in turn. */
    void forEachInstruction(java.util.function.Consumer<AbstractInsnNode> visitor) {
        // A frame names an object that is being constructed by a label at its allocation.
        for (AbstractInsnNode instruction : method.instructions.toArray()) {
            if (instruction.getOpcode() == Opcodes.NEW) {
                method.instructions.insertBefore(instruction, new LabelNode());
            }
        }
        original = method.instructions.toArray();
        for (AbstractInsnNode instruction : original) {
            if (instruction instanceof LineNumberNode) {
                line = ((LineNumberNode) instruction).line;
            }
            visited++;
            visitor.accept(instruction);
        }
    }

    /** Most methods get no handler, so the types are worked out only when one needs them. */
    private void catchUpOnTypes() {
        for (int index = 0; typed == 0 && index < original.length; index++) {
            if (original[index] instanceof LabelNode) {
                labels.put(((LabelNode) original[index]).getLabel(), (LabelNode) original[index]);
            }
        }
        for (; typed < visited; typed++) {
            original[typed].accept(types);
        }
    }

    /** In the form that Site keeps. */
    String place() {
        String file = owner.type.sourceFile == null ? "" : owner.type.sourceFile;
        return owner.type.name.replace('/', '.') + "\t" + method.name + "\t" + file + "\t" + line + "\t" + owner.module;
    }

    void giveUp(String reason, Hooked missed) {
        owner.notes.unwatched(owner.type.name.replace('/', '.') + "." + method.name, reason, missed.names,
                missed.orders);
    }

    void useLocalsUpTo(int end) {
        method.maxLocals = Math.max(method.maxLocals, end);
    }

    static AbstractInsnNode hook(String name, String descriptor) {
        return new MethodInsnNode(Opcodes.INVOKESTATIC, HOOKS, name, descriptor, false);
    }

    static InsnList code(AbstractInsnNode... instructions) {
        InsnList list = new InsnList();
        for (AbstractInsnNode instruction : instructions) {
            list.add(instruction);
        }
        return list;
    }

    /** Code that pushes an object and then records a step of synchronisation on it. */
    InsnList order(int kind, int detail, AbstractInsnNode... push) {
        hooked.addOrder();
        InsnList list = code(push);
        list.add(code(new LdcInsnNode(kind), new LdcInsnNode(detail), hook("order", "(" + OBJECT + "II)V")));
        return list;
    }

    /** Moves a call's arguments from the stack into spare locals, and returns where each is, and then the end. */
    int[] spill(Type[] arguments, InsnList into) {
        int[] slots = new int[arguments.length + 1];
        // The first spare local is for what a hook after the call needs.
        slots[0] = firstSpare + 1;
        for (int index = 0; index < arguments.length; index++) {
            slots[index + 1] = slots[index] + arguments[index].getSize();
        }
        for (int index = arguments.length - 1; index >= 0; index--) {
            into.add(new VarInsnNode(arguments[index].getOpcode(Opcodes.ISTORE), slots[index]));
        }
        useLocalsUpTo(slots[arguments.length]);
        return slots;
    }

    static void reload(Type[] arguments, int[] slots, InsnList into) {
        for (int index = 0; index < arguments.length; index++) {
            into.add(new VarInsnNode(arguments[index].getOpcode(Opcodes.ILOAD), slots[index]));
        }
    }

    /**
     * Runs one piece of code after the current instruction returns, and another if it throws. Both find a value of the
     * type `kept` in the first spare local. The handler lies right behind the instruction, and so within the same
     * ranges of the method's own handlers.
     */
    void after(AbstractInsnNode call, Object kept, InsnList onReturn, InsnList onThrow) {
        if (types != null) {
            catchUpOnTypes();
        }
        LabelNode start = new LabelNode();
        LabelNode end = new LabelNode();
        LabelNode handler = new LabelNode();
        LabelNode resume = new LabelNode();
        InsnList tail = code(end, new JumpInsnNode(Opcodes.GOTO, resume), handler);
        addFrame(tail, kept, List.of("java/lang/Throwable"));
        tail.add(onThrow);
        tail.add(code(new InsnNode(Opcodes.ATHROW), resume));
        addFrame(tail, kept, types == null ? null : types.stack);
        tail.add(onReturn);
        method.instructions.insertBefore(call, start);
        method.instructions.insert(call, tail);
        method.tryCatchBlocks.add(0, new TryCatchBlockNode(start, end, handler, null));
    }

    /** The JVM drops the frames of classes that it does not verify, and the types are then unknown. */
    private void addFrame(InsnList into, Object kept, List<Object> stack) {
        List<Object> locals = types == null ? null : types.locals;
        if (locals != null) {
            List<Object> slots = new ArrayList<>(locals.subList(0, Math.min(locals.size(), firstSpare)));
            slots.addAll(Collections.nCopies(firstSpare - slots.size(), Opcodes.TOP));
            slots.add(kept);
            into.add(frame(values(slots), values(stack)));
        }
    }

    /** A long takes two slots, but one place in a frame. */
    private Object[] values(List<Object> slots) {
        List<Object> values = new ArrayList<>();
        for (int index = 0; index < slots.size(); index++) {
            Object slot = slots.get(index);
            values.add(slot instanceof Label ? labels.get(slot) : slot);
            index += Opcodes.LONG.equals(slot) || Opcodes.DOUBLE.equals(slot) ? 1 : 0;
        }
        return values.toArray();
    }

    static FrameNode frame(Object[] locals, Object[] stack) {
        return new FrameNode(Opcodes.F_NEW, locals.length, locals, stack.length, stack);
    }

    boolean hasFrames() {
        return types != null;
    }

    static boolean isReturn(AbstractInsnNode instruction) {
        return instruction.getOpcode() >= Opcodes.IRETURN && instruction.getOpcode() <= Opcodes.RETURN;
    }

    /** The first real instruction from here on, or null. */
    static AbstractInsnNode skipMarks(AbstractInsnNode from) {
        AbstractInsnNode instruction = from;
        while (instruction != null && instruction.getOpcode() < 0) {
            instruction = instruction.getNext();
        }
        return instruction;
    }
}
