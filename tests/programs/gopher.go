// A Go program, which must be refused.
package main

import (
	"bufio"
	"fmt"
	"os"
)

func main() {
	fmt.Println("ready")
	bufio.NewScanner(os.Stdin).Scan()
}
