# A second file of the tests' library, with a variable whose name the first has too.
.data
.type lock_of_each_file, @object
.size lock_of_each_file, 8
lock_of_each_file:
    .quad 0

.section .note.GNU-stack, "", @progbits
