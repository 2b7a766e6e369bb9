// Verifies each JWT on standard input with go-oidc, which finds the keys through discovery,
// and prints its subject or why it fails.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"

	"github.com/coreos/go-oidc"
)

func main() {
	ctx := context.Background()
	provider, err := oidc.NewProvider(ctx, os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	algorithms := []string{oidc.RS256, oidc.PS256, oidc.ES256, oidc.ES512}
	verifier := provider.Verifier(&oidc.Config{ClientID: os.Args[2], SupportedSigningAlgs: algorithms})
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if token, err := verifier.Verify(ctx, lines.Text()); err != nil {
			fmt.Println("rejected:", err)
		} else {
			fmt.Println(token.Subject)
		}
	}
}
