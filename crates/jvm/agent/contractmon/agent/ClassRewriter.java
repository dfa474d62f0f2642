package contractmon.agent;

import contractmon.runtime.Plan;
import java.util.HashMap;
import java.util.Map;
import org.objectweb.asm.ClassReader;
import org.objectweb.asm.ClassWriter;
import org.objectweb.asm.Opcodes;
import org.objectweb.asm.commons.CodeSizeEvaluator;
import org.objectweb.asm.tree.ClassNode;
import org.objectweb.asm.tree.MethodNode;

/** Rewrites one class. Hooks go in its methods, and it gains no member and no frame, so stack traces stay the same. */
final class ClassRewriter {
    /** The newest class file that Debian's ASM reads. The instructions of later ones are the same. */
    private static final int NEWEST_FOR_ASM = 63;
    private static final int VERSION_AT = 7;
    /** HotSpot compiles no method that is larger. */
    private static final int MAX_COMPILED_BYTES = 8000;
    /** Beyond this, jumps would have to be widened. */
    private static final int MAX_BYTES = Short.MAX_VALUE;

    /** By the name of each method that was changed. */
    final Map<String, Hooked> hooked = new HashMap<>();
    final Plan plan;
    final Candidates candidates;
    final Shapes shapes;
    final Notes notes;
    final ClassLoader loader;
    final String module;
    /** 0 for a class of the program. */
    final char jdkFlag;
    final ClassNode type = new ClassNode();
    boolean wasLoaded;

    ClassRewriter(Plan plan, Candidates candidates, Shapes shapes, Notes notes, ClassLoader loader, String module,
            char jdkFlag) {
        this.plan = plan;
        this.candidates = candidates;
        this.shapes = shapes;
        this.notes = notes;
        this.loader = loader;
        this.module = module;
        this.jdkFlag = jdkFlag;
    }

    static ClassReader readerOf(byte[] bytes) {
        byte[] readable = bytes[VERSION_AT] > NEWEST_FOR_ASM ? bytes.clone() : bytes;
        if (readable != bytes) {
            readable[VERSION_AT] = NEWEST_FOR_ASM;
        }
        return new ClassReader(readable);
    }

    /** Null if nothing is to be changed. */
    byte[] rewrite(byte[] bytes, boolean isLoaded) {
        wasLoaded = isLoaded;
        ClassReader reader = readerOf(bytes);
        shapes.learn(loader, reader);
        if (!plan.predicts && !mayCallWatched(reader)) {
            return null;
        }
        // Up to Java 6, the JVM works out the types itself where a class does not give them.
        boolean hasFrames = bytes[VERSION_AT] > Opcodes.V1_6;
        int flags = hasFrames ? ClassReader.EXPAND_FRAMES : ClassReader.SKIP_FRAMES;
        reader.accept(type, flags);
        for (int index = 0; index < type.methods.size(); index++) {
            MethodNode method = type.methods.get(index);
            Edit edit = new Edit(this, method, hasFrames);
            if (method.instructions.size() > 0 && (method.access & Opcodes.ACC_BRIDGE) == 0) {
                putInHooks(edit);
            }
            if (edit.hooked.count == 0) {
                continue;
            }
            method.maxStack += Edit.EXTRA_STACK;
            if (sizeOf(method).getMaxSize() > MAX_COMPILED_BYTES) {
                ClassNode original = new ClassNode();
                reader.accept(original, flags);
                if (isTooLarge(method, original.methods.get(index))) {
                    edit.giveUp("with hooks it would be too large for the JVM to compile", edit.hooked);
                    type.methods.set(index, original.methods.get(index));
                    continue;
                }
            }
            hooked.merge(method.name, edit.hooked, Hooked::with);
        }
        if (hooked.isEmpty()) {
            return null;
        }
        ClassWriter writer = new ClassWriter(reader, 0);
        type.accept(writer);
        byte[] rewritten = writer.toByteArray();
        rewritten[VERSION_AT] = bytes[VERSION_AT];
        return rewritten;
    }

    private boolean mayCallWatched(ClassReader reader) {
        char[] buffer = new char[reader.getMaxStringLength()];
        for (int index = 1; index < reader.getItemCount(); index++) {
            int at = reader.getItem(index);
            // These are the tags of references to methods.
            if (at > 0 && (reader.readByte(at - 1) == 10 || reader.readByte(at - 1) == 11)) {
                int member = reader.getItem(reader.readUnsignedShort(at + 2));
                if (candidates.mayBeWatched(loader, reader.readClass(at, buffer), reader.readUTF8(member, buffer),
                        reader.readUTF8(member + 2, buffer))) {
                    return true;
                }
            }
        }
        return false;
    }

    private void putInHooks(Edit edit) {
        CallRewriter calls = new CallRewriter(edit);
        MonitorRewriter monitors = plan.predicts && jdkFlag != OrderRewriter.ONLY_THREADS
                ? new MonitorRewriter(edit) : null;
        OrderRewriter order = plan.predicts ? new OrderRewriter(edit) : null;
        edit.forEachInstruction(instruction -> {
            int earlier = edit.hooked.count;
            if (monitors != null) {
                monitors.visit(instruction);
            }
            if (order != null) {
                order.visit(instruction);
            }
            // Each kind of hook has the spare locals to itself, so an instruction gets only one.
            if (edit.hooked.count == earlier) {
                calls.visit(instruction);
            }
        });
        if (monitors != null) {
            monitors.finish();
        }
        if (order != null) {
            order.finish();
        }
    }

    /** With no budget, a method that is only interpreted is better than one that is not seen. */
    private boolean isTooLarge(MethodNode rewritten, MethodNode original) {
        boolean wasCompiled = sizeOf(original).getMinSize() <= MAX_COMPILED_BYTES && !original.name.equals("<clinit>");
        return sizeOf(rewritten).getMaxSize() > MAX_BYTES || wasCompiled && plan.hasBudget;
    }

    private static CodeSizeEvaluator sizeOf(MethodNode method) {
        CodeSizeEvaluator size = new CodeSizeEvaluator(null);
        method.instructions.accept(size);
        return size;
    }
}
