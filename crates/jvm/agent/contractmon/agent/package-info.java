/**
 * Rewrites classes with ASM, and keeps the session going. It is loaded by a class loader of its own.
 *
 * <p>Session is the thread that follows the monitor, and Transformer decides which classes to rewrite. CallRewriter,
 * MonitorRewriter and OrderRewriter each put in one kind of hook, by way of an Edit.
 */
package contractmon.agent;
