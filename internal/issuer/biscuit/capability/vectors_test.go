package capability

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/vectors"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestSpecificationSamples(t *testing.T) {
	cases, rootKey := vectors.Biscuit(t)
	root, err := verify.ParsePublicKey([]byte(rootKey))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			token, err := Verify(c.Token, root)
			switch {
			case !Looks(c.Token):
				t.Fatal("not recognised as a Biscuit")
			case c.Expected == "invalid_token":
				if !errors.Is(err, verify.ErrRefused) {
					t.Fatalf("got %v, want a refusal", err)
				}
				return
			case !c.Supported && errors.Is(err, ErrNewerDatalog):
				return
			case c.Name == "test017_expressions" && errors.Is(err, verify.ErrMalformed):
				return // unsupported: it has a set of byte strings
			case c.Name == "test018_unbound_variables_in_rule" && errors.Is(err, verify.ErrMalformed):
				return // denied on reading, before any request
			case err != nil:
				t.Fatal(err)
			}
			var ids []string
			for _, id := range c.IDs {
				signature, _ := hex.DecodeString(id)
				sum := sha256.Sum256(signature)
				ids = append(ids, hex.EncodeToString(sum[:]))
			}
			if !slices.Equal(token.BlockIDs, ids) {
				t.Errorf("block ids %v, want %v", token.BlockIDs, ids)
			}
			policy, err := ParsePolicy(c.Code)
			if err != nil {
				t.Fatal(err)
			}
			if err := token.Authorize(new(Steps), policy, nil); (err == nil) != (c.Expected == "allow") {
				t.Errorf("got %v, want %s", err, c.Expected)
			}
		})
	}
}
