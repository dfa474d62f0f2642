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
import org.objectweb.asm.tree.MethodInsnNode;
import org.objectweb.asm.tree.MethodNode;

/**
 * Gives a method reference a call that can have hooks. A loaded class cannot gain a method, so the call goes in a class
 * of its own in java.lang, where a frame can be hidden from stack traces. From there only the JDK's public methods can
 * be called.
 */
final class Bridges {
    private static final String PREFIX = Type.getInternalName(Hooks.class) + "Bridge";
    /** A class in java.lang is never unloaded, so each is made once. */
    private static final Set<String> MADE = new HashSet<>();

    private Bridges() { }

    /** Null for a constructor, or for a private method. */
    static MethodInsnNode callOf(Handle target) {
        int opcode = target.getTag() == Opcodes.H_INVOKEVIRTUAL ? Opcodes.INVOKEVIRTUAL
                : target.getTag() == Opcodes.H_INVOKEINTERFACE ? Opcodes.INVOKEINTERFACE
                : target.getTag() == Opcodes.H_INVOKESTATIC ? Opcodes.INVOKESTATIC : 0;
        return opcode == 0 ? null
                : new MethodInsnNode(opcode, target.getOwner(), target.getName(), target.getDesc(), target.isInterface());
    }

    /** A serialisable reference is stored by the name of its method, which must stay. */
    static boolean canBridge(InvokeDynamicInsnNode reference, MethodInsnNode call) {
        return reference.bsm.getName().equals("metafactory") && (call.owner.startsWith("java/util/")
                || call.owner.startsWith("java/text/") || call.owner.startsWith("java/lang/"));
    }

    static synchronized void redirect(InvokeDynamicInsnNode reference, MethodInsnNode call, List<Name> names, int site,
            ClassRewriter owner) {
        boolean isStatic = call.getOpcode() == Opcodes.INVOKESTATIC;
        String descriptor = isStatic ? call.desc : "(L" + call.owner + ";" + call.desc.substring(1);
        int groups = names.stream().mapToInt(name -> name.groups).reduce(0, (one, other) -> one | other);
        String name = PREFIX + site + "_" + Integer.toHexString(groups ^ call.owner.hashCode());
        if (!MADE.contains(name)) {
            define(name, descriptor, call, names, site, owner);
            MADE.add(name);
        }
        reference.bsmArgs = reference.bsmArgs.clone();
        reference.bsmArgs[1] = new Handle(Opcodes.H_INVOKESTATIC, name, call.name, descriptor, false);
        // A receiver that is captured must have just the type of the bridge's parameter.
        if (!isStatic && Type.getArgumentTypes(reference.desc).length == 1) {
            reference.desc = "(L" + call.owner + ";" + reference.desc.substring(reference.desc.indexOf(')'));
        }
    }

    private static void define(String name, String descriptor, MethodInsnNode call, List<Name> names, int site,
            ClassRewriter owner) {
        MethodNode method = new MethodNode(Opcodes.ACC_PUBLIC | Opcodes.ACC_STATIC, call.name, descriptor, null, null);
        // The first is Java 11's name for it.
        method.visitAnnotation("Ljava/lang/invoke/LambdaForm$Hidden;", true);
        method.visitAnnotation("Ljdk/internal/vm/annotation/Hidden;", true);
        for (Type parameter : Type.getArgumentTypes(descriptor)) {
            method.visitVarInsn(parameter.getOpcode(Opcodes.ILOAD), method.maxLocals);
            method.maxLocals += parameter.getSize();
        }
        method.maxStack = method.maxLocals;
        method.instructions.add(call);
        method.visitInsn(Type.getReturnType(descriptor).getOpcode(Opcodes.IRETURN));
        Edit edit = new Edit(owner, method, true);
        edit.forEachInstruction(instruction -> {
            if (instruction == call) {
                CallRewriter.hook(edit, call, names, site);
            }
        });
        ClassWriter writer = new ClassWriter(0);
        writer.visit(Opcodes.V11, Opcodes.ACC_PUBLIC | Opcodes.ACC_FINAL, name, null, "java/lang/Object", null);
        method.accept(writer);
        try {
            Bootstrap.define(writer.toByteArray());
        } catch (IllegalAccessException refused) {
            throw new IllegalStateException(refused);
        }
    }
}
