package contractmon.agent;

import contractmon.runtime.Record;
import contractmon.runtime.Site;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.objectweb.asm.Opcodes;
import org.objectweb.asm.Type;
import org.objectweb.asm.tree.AbstractInsnNode;
import org.objectweb.asm.tree.FrameNode;
import org.objectweb.asm.tree.InsnList;
import org.objectweb.asm.tree.InsnNode;
import org.objectweb.asm.tree.LabelNode;
import org.objectweb.asm.tree.LdcInsnNode;
import org.objectweb.asm.tree.MethodInsnNode;
import org.objectweb.asm.tree.MethodNode;
import org.objectweb.asm.tree.TryCatchBlockNode;
import org.objectweb.asm.tree.VarInsnNode;

/**
 * Puts hooks where monitors are entered, left and waited on. Two things must not happen:
 *
 * <ul>
 * <li>A hook that runs with the monitor held, but outside the handler that releases it. The JIT would then refuse the
 *     whole method.
 * <li>A hook in that handler, which covers itself. After a stack overflow it would run for ever. So a new handler
 *     records the release and throws again, to the old one.
 * </ul>
 */
final class MonitorRewriter {
    private final Edit edit;
    private final MethodNode method;
    private final boolean isSynchronised;
    /** Each handler that releases a monitor, with the site of its block. */
    private final Map<LabelNode, Integer> handlers = new HashMap<>();
    private final Map<AbstractInsnNode, Integer> exits = new HashMap<>();
    private final List<TryCatchBlockNode> originalRanges;
    private int firstSite = -1;
    private boolean isOdd;

    MonitorRewriter(Edit edit) {
        this.edit = edit;
        method = edit.method;
        originalRanges = new ArrayList<>(method.tryCatchBlocks);
        boolean isFlagged = (method.access & Opcodes.ACC_SYNCHRONIZED) != 0;
        for (AbstractInsnNode instruction : isFlagged && !isStatic() ? method.instructions : new InsnList()) {
            int opcode = instruction.getOpcode();
            isOdd |= opcode >= Opcodes.ISTORE && opcode <= Opcodes.ASTORE && ((VarInsnNode) instruction).var == 0;
        }
        isSynchronised = isFlagged && !isOdd;
    }

    private boolean isStatic() {
        return (method.access & Opcodes.ACC_STATIC) != 0;
    }

    private int site() {
        return Site.register(edit.place(), null, 0, 0, edit.owner.plan);
    }

    void visit(AbstractInsnNode instruction) {
        int opcode = instruction.getOpcode();
        if (isSynchronised && firstSite < 0 && opcode >= 0) {
            firstSite = site();
        }
        if (opcode == Opcodes.MONITORENTER) {
            enter(instruction);
        } else if (opcode == Opcodes.MONITOREXIT) {
            exits.put(instruction, site());
        } else if (isSynchronised && Edit.isReturn(instruction)) {
            method.instructions.insertBefore(instruction, edit.order(Record.RELEASE, site(), pushOwnMonitor()));
        } else if (instruction instanceof MethodInsnNode && opcode != Opcodes.INVOKESTATIC) {
            MethodInsnNode call = (MethodInsnNode) instruction;
            if (call.name.equals("wait") && List.of("()V", "(J)V", "(JI)V").contains(call.desc)) {
                await(call);
            }
        }
    }

    private AbstractInsnNode[] pushOwnMonitor() {
        String name = edit.owner.type.name;
        if (!isStatic()) {
            return new AbstractInsnNode[] {new VarInsnNode(Opcodes.ALOAD, 0)};
        }
        // A class was no constant before Java 5.
        return (edit.owner.type.version & 0xffff) >= Opcodes.V1_5
                ? new AbstractInsnNode[] {new LdcInsnNode(Type.getObjectType(name))}
                : new AbstractInsnNode[] {new LdcInsnNode(name.replace('/', '.')), new MethodInsnNode(
                    Opcodes.INVOKESTATIC, "java/lang/Class", "forName", "(Ljava/lang/String;)Ljava/lang/Class;")};
    }

    /** The block may start with a loop, so the hook goes before the range, and gets a range of its own. */
    private void enter(AbstractInsnNode instruction) {
        AbstractInsnNode body = Edit.skipMarks(instruction.getNext());
        LabelNode handler = null;
        for (TryCatchBlockNode range : originalRanges) {
            // The outermost is last.
            handler = range.type == null && Edit.skipMarks(range.start) == body ? range.handler : handler;
        }
        if (handler == null || exitOf(handler) == null) {
            isOdd = true;
            return;
        }
        int site = site();
        handlers.put(handler, site);
        LabelNode start = new LabelNode();
        LabelNode end = new LabelNode();
        InsnList hook = edit.order(Record.ACQUIRE, site, start);
        hook.add(end);
        method.instructions.insertBefore(instruction, new InsnNode(Opcodes.DUP));
        method.instructions.insert(instruction, hook);
        method.tryCatchBlocks.add(0, new TryCatchBlockNode(start, end, handler, null));
    }

    /** Compilers differ, but each loads the monitor from a local within the handler's first few instructions. */
    private static AbstractInsnNode exitOf(LabelNode handler) {
        AbstractInsnNode instruction = Edit.skipMarks(handler);
        for (int count = 0; count < 2 && instruction != null; count++) {
            AbstractInsnNode next = Edit.skipMarks(instruction.getNext());
            if (instruction.getOpcode() == Opcodes.ALOAD && next != null && next.getOpcode() == Opcodes.MONITOREXIT) {
                return instruction;
            }
            instruction = next;
        }
        return null;
    }

    private void await(MethodInsnNode call) {
        int site = site();
        Type[] arguments = Type.getArgumentTypes(call.desc);
        InsnList before = new InsnList();
        int[] slots = edit.spill(arguments, before);
        before.add(Edit.code(new InsnNode(Opcodes.DUP), new VarInsnNode(Opcodes.ASTORE, edit.firstSpare)));
        before.add(edit.order(Record.WAIT_BEGIN, site, new InsnNode(Opcodes.DUP)));
        Edit.reload(arguments, slots, before);
        method.instructions.insertBefore(call, before);
        edit.after(call, "java/lang/Object",
                edit.order(Record.WAIT_END, site, new VarInsnNode(Opcodes.ALOAD, edit.firstSpare)),
                edit.order(Record.WAIT_END, site, new VarInsnNode(Opcodes.ALOAD, edit.firstSpare)));
    }

    void finish() {
        for (LabelNode handler : handlers.keySet()) {
            exits.remove(Edit.skipMarks(exitOf(handler).getNext()));
        }
        if (isOdd) {
            Hooked missed = new Hooked();
            missed.addOrder();
            edit.giveUp("it uses a monitor in a way that no compiler does", missed);
        } else {
            exits.forEach((exit, site) -> method.instructions.insertBefore(exit,
                    edit.order(Record.RELEASE, site, new InsnNode(Opcodes.DUP))));
            handlers.forEach(this::intercept);
        }
        if (isSynchronised) {
            wrapMethod();
        }
    }

    /** Sends what the block throws through a new handler first, which lies just before the old one. */
    private void intercept(LabelNode handler, int site) {
        InsnList all = method.instructions;
        LabelNode own = new LabelNode();
        LabelNode end = new LabelNode();
        AbstractInsnNode first = handler;
        while (first.getPrevious() != null && first.getPrevious().getOpcode() < 0) {
            first = first.getPrevious();
        }
        AbstractInsnNode old = Edit.skipMarks(handler);
        LabelNode bodyEnd = new LabelNode();
        all.insertBefore(first, bodyEnd);
        for (TryCatchBlockNode range : originalRanges) {
            if (range.handler != handler || all.indexOf(range.start) > all.indexOf(bodyEnd)) {
                continue;
            }
            if (all.indexOf(range.end) > all.indexOf(old)) {
                // A block that never ends normally has one range, for both itself and its handler.
                int index = method.tryCatchBlocks.indexOf(range);
                method.tryCatchBlocks.add(index, new TryCatchBlockNode(range.start, bodyEnd, own, null));
            } else {
                range.handler = own;
            }
        }
        InsnList code = Edit.code(own);
        for (AbstractInsnNode mark = first; mark != old; mark = mark.getNext()) {
            if (mark instanceof FrameNode) {
                code.add(Edit.frame(((FrameNode) mark).local.toArray(), ((FrameNode) mark).stack.toArray()));
            }
        }
        code.add(edit.order(Record.RELEASE, site, new VarInsnNode(Opcodes.ALOAD, ((VarInsnNode) exitOf(handler)).var)));
        code.add(Edit.code(new InsnNode(Opcodes.ATHROW), end));
        all.insert(bodyEnd, code);
        method.tryCatchBlocks.add(0, new TryCatchBlockNode(own, end, handler, null));
    }

    /** The JVM itself takes and releases the monitor of a synchronized method. */
    private void wrapMethod() {
        LabelNode start = new LabelNode();
        LabelNode handler = new LabelNode();
        InsnList first = edit.order(Record.ACQUIRE, firstSite, pushOwnMonitor());
        first.add(start);
        method.instructions.insert(first);
        method.instructions.add(handler);
        if (edit.hasFrames()) {
            Object[] locals = isStatic() ? new Object[0] : new Object[] {edit.owner.type.name};
            method.instructions.add(Edit.frame(locals, new Object[] {"java/lang/Throwable"}));
        }
        method.instructions.add(edit.order(Record.RELEASE, firstSite, pushOwnMonitor()));
        method.instructions.add(new InsnNode(Opcodes.ATHROW));
        method.tryCatchBlocks.add(new TryCatchBlockNode(start, handler, handler, null));
    }
}
