package contractmon.agent;

import contractmon.runtime.Hooks;
import contractmon.runtime.Name;
import java.util.HashSet;
import java.util.List;
import java.util.Set;
import org.objectweb.asm.ClassWriter;
import org.objectweb.asm.Handle;
import org.objectweb.asm.Opcodes;
import org.objectweb.asm.Type;
import org.objectweb.asm.tree.InvokeDynamicInsnNode;
import org.objectweb.asm.tree.LdcInsnNode;
import org.objectweb.asm.tree.MethodInsnNode;
import org.objectweb.asm.tree.MethodNode;

/**
 * Gives a method reference a call that can have hooks. A loaded class cannot gain a method, so the call goes in a class
 * of its own in java.lang, where a frame can be hidden from stack traces. The program's methods cannot be called
 * from there, so the reference captures a handle of one, beside its receiver.
 */
final class Bridges {
    private static final String PREFIX = Type.getInternalName(Hooks.class) + "Bridge";
    private static final String HANDLE = "Ljava/lang/invoke/MethodHandle;";
    /** A class in java.lang is never unloaded, so each is made once. */
    private static final Set<String> MADE = new HashSet<>();

    private Bridges() { }

    /** Null for a constructor, or for a private method. */
    static MethodInsnNode callOf(Handle target) {
        int opcode = target.getTag() == Opcodes.H_INVOKEVIRTUAL ? Opcodes.INVOKEVIRTUAL
                : target.getTag() == Opcodes.H_INVOKEINTERFACE ? Opcodes.INVOKEINTERFACE
                : target.getTag() == Opcodes.H_INVOKESTATIC ? Opcodes.INVOKESTATIC : 0;
        return opcode == 0 ? null
                : new MethodInsnNode(opcode, target.getOwner(), target.getName(), target.getDesc(),
                        target.isInterface());
    }

    private static boolean isDirect(MethodInsnNode call) {
        return call.owner.startsWith("java/util/") || call.owner.startsWith("java/text/")
                || call.owner.startsWith("java/lang/");
    }

    private static boolean isBound(InvokeDynamicInsnNode reference, MethodInsnNode call) {
        return call.getOpcode() != Opcodes.INVOKESTATIC && Type.getArgumentTypes(reference.desc).length == 1;
    }

    /**
     * A serialisable reference is stored by the name of its method, which must stay. One that captures nothing is one
     * object however often it is made, and the program may rely on that. A handle could take an array for one of
     * a variable number of arguments.
     */
    static boolean canBridge(InvokeDynamicInsnNode reference, MethodInsnNode call) {
        boolean takesArray = call.desc.substring(0, call.desc.indexOf(')')).contains("[");
        return reference.bsm.getName().equals("metafactory")
                && (isDirect(call) || isBound(reference, call) && !takesArray);
    }

    static synchronized void redirect(Edit edit, InvokeDynamicInsnNode reference, MethodInsnNode call,
            List<Name> names, int site) {
        String signature = isDirect(call) ? call.desc : erased(call.desc);
        // What is captured must have just the types of the bridge's first parameters.
        String first = call.getOpcode() == Opcodes.INVOKESTATIC ? "" : isDirect(call) ? "L" + call.owner + ";"
                : Edit.OBJECT + HANDLE;
        String descriptor = "(" + first + signature.substring(1);
        int groups = names.stream().mapToInt(name -> name.groups).reduce(0, (one, other) -> one | other);
        String name = PREFIX + site + "_" + Integer.toHexString(groups ^ call.owner.hashCode());
        if (!MADE.contains(name)) {
            ClassWriter writer = new ClassWriter(0);
            writer.visit(Opcodes.V11, Opcodes.ACC_PUBLIC | Opcodes.ACC_FINAL, name, null, "java/lang/Object", null);
            MethodNode bridge = forwarder(call.name, descriptor, isDirect(call) ? call : null);
            hook(edit.owner, bridge, call, names, site);
            bridge.accept(writer);
            define(writer);
            MADE.add(name);
        }
        if (!isDirect(call)) {
            edit.method.instructions.insertBefore(reference, new LdcInsnNode(reference.bsmArgs[1]));
        }
        if (isBound(reference, call)) {
            reference.desc = "(" + first + reference.desc.substring(reference.desc.indexOf(')'));
        }
        reference.bsmArgs = reference.bsmArgs.clone();
        reference.bsmArgs[1] = new Handle(Opcodes.H_INVOKESTATIC, name, call.name, descriptor, false);
    }

    private static String erased(String descriptor) {
        return descriptor.replaceAll("\\[*L[^;]*;|\\[+.", Edit.OBJECT);
    }

    /** A method that passes its parameters on to the call or, if that is null, to the handle that is its second. */
    private static MethodNode forwarder(String name, String descriptor, MethodInsnNode call) {
        MethodNode method = new MethodNode(Opcodes.ACC_PUBLIC | Opcodes.ACC_STATIC, name, descriptor, null, null);
        // The first is Java 11's name for it.
        method.visitAnnotation("Ljava/lang/invoke/LambdaForm$Hidden;", true);
        method.visitAnnotation("Ljdk/internal/vm/annotation/Hidden;", true);
        if (call == null) {
            method.visitVarInsn(Opcodes.ALOAD, 1);
        }
        for (Type parameter : Type.getArgumentTypes(descriptor)) {
            if (call != null || method.maxLocals != 1) {
                method.visitVarInsn(parameter.getOpcode(Opcodes.ILOAD), method.maxLocals);
            }
            method.maxLocals += parameter.getSize();
        }
        method.maxStack = method.maxLocals + Edit.EXTRA_STACK;
        method.instructions.add(call != null ? call : new MethodInsnNode(Opcodes.INVOKEVIRTUAL,
                "java/lang/invoke/MethodHandle", "invoke", descriptor.replace(HANDLE, "")));
        method.visitInsn(Type.getReturnType(descriptor).getOpcode(Opcodes.IRETURN));
        return method;
    }

    private static void hook(ClassRewriter owner, MethodNode bridge, MethodInsnNode call, List<Name> names, int site) {
        Edit edit = new Edit(owner, bridge, true);
        edit.forEachInstruction(instruction -> {
            if (instruction instanceof MethodInsnNode) {
                CallRewriter.hook(edit, instruction, call, names, site);
            }
        });
    }

    private static void define(ClassWriter writer) {
        try {
            Bootstrap.define(writer.toByteArray());
        } catch (IllegalAccessException refused) {
            throw new IllegalStateException(refused);
        }
    }
}
