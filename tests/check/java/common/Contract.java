package common;

/** The sequences of a class's methods that its clients must make atomically. */
public @interface Contract {
    String clauses();
}
