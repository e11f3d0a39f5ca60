// Command roots prints the certificate authorities for the image, as PEM.
//
// They come from a module in go.mod, so a release does not depend on the machine that
// builds it, and gains none of that machine's private authorities.
package main

import (
	"encoding/pem"
	"fmt"
	"log"
	"os"

	"golang.org/x/crypto/x509roots/fallback/bundle"
)

func main() {
	fmt.Println("# Mozilla's NSS trust store (MPL 2.0), from golang.org/x/crypto/x509roots/fallback")
	for root := range bundle.Roots() {
		if root.Constraint != nil { // PEM cannot express one
			continue
		}
		if err := pem.Encode(os.Stdout, &pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate}); err != nil {
			log.Fatal(err)
		}
	}
}
