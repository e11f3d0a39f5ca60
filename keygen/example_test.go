package keygen_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// An answer counts only with the account's signature, whatever it says.
func Example() {
	impostor := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"meta": {"valid": true, "code": "VALID"}}`)
	}))
	defer impostor.Close()

	accountKey, err := verify.ParsePublicKey([]byte("06002da662268bc9566ebc2201e9a5131b0b2263a3d1d215bf7a9166e676eac4"))
	if err != nil {
		panic(err)
	}
	// Leave URL out to ask Keygen itself.
	client, err := keygen.NewClient(keygen.Config{URL: impostor.URL, Account: "acme", PublicKeys: []verify.PublicKey{accountKey}})
	if err != nil {
		panic(err)
	}
	switch answer, err := client.Validate(context.Background(), "the-customers-key", keygen.Scope{}); {
	case err != nil:
		fmt.Println("no answer; unsigned:", errors.Is(err, keygen.ErrUnsigned))
	case answer.Err() != nil:
		fmt.Println("refused:", answer.Code)
	default:
		fmt.Println("approved:", answer.License.ID)
	}
	// Output: no answer; unsigned: true
}
