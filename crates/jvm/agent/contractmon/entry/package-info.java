/**
 * What the JVM starts. These are the only classes that the program's own class loader sees.
 *
 * <p>A JVM keeps the first ones that it has loaded, so they have to work with every later contractmon. All that they
 * know is that the monitor makes a folder with some jars and a plan, and which class in those jars to start.
 */
package contractmon.entry;
