package common;

/** The method runs as one transaction. */
public @interface Atomic {
}
