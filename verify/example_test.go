package verify_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A program checks a key from `tollgate license issue` with no gateway.
func Example() {
	const key = "LIC1-AIAADE7IUJ6EC7IOTNJD62Q4RVHHA2Y7BQPFFJ2MBOOVKDUPHJ6C2QIAAAAAA2ZM7PJQAAAAABZL2C77AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAACBTFPBYG64TU-CMWOUYN6BLY5N3I6MG2Z3D2RHV6M34F3ZAZ2ZFKPURG7MG3ZWV2MU6MNXM2VKTMB2XNED5MZM27K5OKE27AVTD37XRVJ3TXJYSAZQBI"
	issuer, err := verify.ParsePublicKey([]byte("06002da662268bc9566ebc2201e9a5131b0b2263a3d1d215bf7a9166e676eac4"))
	if err != nil {
		log.Fatal(err)
	}
	lic, err := verify.VerifyLIC1(key, issuer)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("product:", lic.Product) // compare it with your own
	fmt.Println("may export:", lic.Entitlements.Has("export"))

	// A genuine key can still be expired, or bound to another machine.
	err = lic.Check(time.Date(2031, 1, 1, 0, 0, 0, 0, time.UTC), "")
	fmt.Println("expired in 2031:", errors.Is(err, verify.ErrExpired))
	// Output:
	// product: 0193e8a2-7c41-7d0e-9b52-3f6a1c8d4e70
	// may export: true
	// expired in 2031: true
}
