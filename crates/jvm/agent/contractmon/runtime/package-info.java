/**
 * What rewritten code calls. It records, and decides nothing.
 *
 * <p>The build renames these classes into java.lang, with a hash of their sources in each name. So every
 * class loader finds them, and a later contractmon can attach to a JVM that an earlier one has watched.
 *
 * <p>They run on the program's threads. They never throw, and never call the program's code.
 */
package contractmon.runtime;
