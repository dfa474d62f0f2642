package contractmon.agent;

import contractmon.runtime.Name;
import contractmon.runtime.Plan;
import contractmon.runtime.Site;
import java.util.ArrayList;
import java.util.List;
import org.objectweb.asm.Handle;
import org.objectweb.asm.Opcodes;
import org.objectweb.asm.Type;
import org.objectweb.asm.tree.AbstractInsnNode;
import org.objectweb.asm.tree.InsnList;
import org.objectweb.asm.tree.InsnNode;
import org.objectweb.asm.tree.InvokeDynamicInsnNode;
import org.objectweb.asm.tree.LdcInsnNode;
import org.objectweb.asm.tree.MethodInsnNode;
import org.objectweb.asm.tree.VarInsnNode;

/**
 * Puts hooks around the calls that may be watched. The receiver and the result stay where they are on the operand
 * stack, since the message of a NullPointerException says where its value came from.
 */
final class CallRewriter {
    private final Edit edit;
    private final ClassRewriter owner;

    CallRewriter(Edit edit) {
        this.edit = edit;
        owner = edit.owner;
    }

    void visit(AbstractInsnNode instruction) {
        if (instruction instanceof MethodInsnNode) {
            MethodInsnNode call = (MethodInsnNode) instruction;
            List<Name> names = candidates(call);
            if (!names.isEmpty()) {
                hook(edit, call, call, names, register(call, names));
                edit.hooked.addCall(names);
            }
        } else if (instruction instanceof InvokeDynamicInsnNode) {
            visitReference((InvokeDynamicInsnNode) instruction);
        }
    }

    private List<Name> candidates(MethodInsnNode call) {
        return owner.candidates.of(owner.loader, call.owner, call.name, call.desc,
                call.getOpcode() == Opcodes.INVOKESTATIC, !owner.wasLoaded, owner.jdkFlag);
    }

    private static int wanted(MethodInsnNode call, List<Name> names) {
        boolean isStatic = call.getOpcode() == Opcodes.INVOKESTATIC;
        int wanted = 0;
        for (Name name : names) {
            wanted |= name.wantedArguments(isStatic);
        }
        return isStatic ? wanted : wanted & ~1;
    }

    private static int groups(List<Name> names) {
        int groups = 0;
        for (Name name : names) {
            groups |= name.groups;
        }
        return groups;
    }

    private int register(MethodInsnNode call, List<Name> names) {
        List<String> owners = call.getOpcode() != Opcodes.INVOKESTATIC ? null
                : new ArrayList<>(owner.shapes.familyOf(owner.loader, call.owner, !owner.wasLoaded).names);
        boolean isSuper = call.getOpcode() == Opcodes.INVOKESPECIAL && call.owner.startsWith("java/");
        Hooked hooked = new Hooked();
        hooked.addCall(names);
        Site.Method method = new Site.Method(call.name, call.desc, Candidates.parameters(call.desc), owners,
                owner.jdkFlag, isSuper, hooked.names);
        return Site.register(edit.place(), method, wanted(call, names), groups(names), owner.plan);
    }

    /** The edit's current instruction takes the same values from the stack as the call, and stands for it. */
    static void hook(Edit edit, AbstractInsnNode instruction, MethodInsnNode call, List<Name> names, int site) {
        boolean isStatic = call.getOpcode() == Opcodes.INVOKESTATIC;
        Type[] arguments = Type.getArgumentTypes(call.desc);
        InsnList before = new InsnList();
        int[] slots = edit.spill(arguments, before);
        before.add(Edit.code(new InsnNode(isStatic ? Opcodes.ACONST_NULL : Opcodes.DUP), new LdcInsnNode(site),
                new LdcInsnNode(groups(names)), Edit.hook("select", "(" + Edit.OBJECT + "II)" + Edit.OBJECT)));
        int wanted = wanted(call, names) >> (isStatic ? 0 : 1);
        for (int index = 0; index < Math.min(arguments.length, Plan.RESULT); index++) {
            if ((wanted >> index & 1) != 0) {
                before.add(new VarInsnNode(arguments[index].getOpcode(Opcodes.ILOAD), slots[index]));
                String passed = widen(arguments[index], before);
                before.add(Edit.hook("argument", "(" + Edit.OBJECT + passed + ")" + Edit.OBJECT));
            }
        }
        before.add(Edit.hook("enter", "(" + Edit.OBJECT + ")I"));
        before.add(new VarInsnNode(Opcodes.ISTORE, edit.firstSpare));
        Edit.reload(arguments, slots, before);
        edit.method.instructions.insertBefore(instruction, before);

        Type result = Type.getReturnType(call.desc);
        InsnList after = new InsnList();
        String passed = "";
        if (result.getSize() > 0) {
            after.add(new InsnNode(result.getSize() == 2 ? Opcodes.DUP2 : Opcodes.DUP));
            passed = widen(result, after);
        }
        after.add(Edit.code(new VarInsnNode(Opcodes.ILOAD, edit.firstSpare), Edit.hook("exit", "(" + passed + "I)V")));
        edit.after(instruction, Opcodes.INTEGER, after,
                Edit.code(new VarInsnNode(Opcodes.ILOAD, edit.firstSpare), Edit.hook("thrown", "(I)V")));
    }

    /** Makes the value on the stack an object or a long, and returns which. */
    private static String widen(Type type, InsnList into) {
        switch (type.getSort()) {
            case Type.ARRAY:
            case Type.OBJECT:
                return Edit.OBJECT;
            case Type.FLOAT:
            case Type.DOUBLE:
                if (type.getSort() == Type.FLOAT) {
                    into.add(new InsnNode(Opcodes.F2D));
                }
                into.add(new MethodInsnNode(Opcodes.INVOKESTATIC, "java/lang/Double", "doubleToLongBits", "(D)J"));
                return "J";
            case Type.LONG:
                return "J";
            default:
                into.add(new InsnNode(Opcodes.I2L));
                return "J";
        }
    }

    /** A method reference, such as map::get, has no call in the class. */
    private void visitReference(InvokeDynamicInsnNode reference) {
        if (!reference.bsm.getOwner().equals("java/lang/invoke/LambdaMetafactory")) {
            return;
        }
        MethodInsnNode call = Bridges.callOf((Handle) reference.bsmArgs[1]);
        List<Name> names = call == null || call.name.startsWith("lambda$") ? List.of() : candidates(call);
        if (names.isEmpty()) {
            return;
        }
        // Going through a handle costs a little even while nothing is recorded, so it is only for a sure fit.
        Hooked missed = missedAt(call, names);
        boolean isBridged = !missed.names.isEmpty() && Bridges.canBridge(reference, call);
        if (isBridged) {
            Bridges.redirect(edit, reference, call, names, register(call, names));
            edit.hooked.addCall(names);
        }
        if (!missed.names.isEmpty() && (!isBridged || owner.wasLoaded && owner.jdkFlag == 0)) {
            String what = "the method reference " + Name.dotted(call.owner) + "::" + call.name;
            String why = isBridged ? " may have been made before attaching" : " has no call to rewrite";
            edit.giveUp(what + why, missed);
        }
    }

    /** What a class of the program does to synchronise is seen inside it, so only the JDK's can be missed. */
    private Hooked missedAt(MethodInsnNode call, List<Name> names) {
        Shapes.Family family = owner.shapes.familyOf(owner.loader, call.owner, !owner.wasLoaded);
        Hooked missed = new Hooked();
        for (Name name : names) {
            boolean isOfTheJdk = call.owner.startsWith("java/");
            if (isOfTheJdk || name.typeAmong(family.names) != null
                    && (!name.has(Name.ONLY_ORDERS) || !name.type.startsWith("java."))) {
                missed.names.set(name.number);
            }
        }
        return missed;
    }
}
