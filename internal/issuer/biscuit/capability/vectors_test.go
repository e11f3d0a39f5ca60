package capability

import (
	"errors"
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/vectors"
	"github.com/tollgate-gateway/tollgate/verify"
)

// outcome names the result of Authorize as the samples do.
func outcome(err error) string {
	switch v, _ := errors.AsType[*Violation](err); {
	case err == nil:
		return "allow"
	case v.cause != nil:
		return "evaluation_error"
	}
	return "deny"
}

// sampleFunction is the extern::test that one sample calls.
func sampleFunction(operands ...Term) Term {
	switch {
	case len(operands) == 1:
		return operands[0]
	case operands[0] == operands[1]:
		return String("equal strings")
	}
	return String("different values")
}

func TestSpecificationSamples(t *testing.T) {
	cases, rootKey := vectors.Biscuit(t)
	root := must(verify.ParsePublicKey([]byte(rootKey)))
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
			case c.Name == "test018_unbound_variables_in_rule": // an invalid rule, found before any request
				wantError(t, err, "gives $unbound a value")
				return
			case err != nil:
				t.Fatal(err)
			}
			if ids := mapSlice(c.IDs, revocation.Canonical); !slices.Equal(token.BlockIDs, ids) {
				t.Errorf("block ids %v, want %v", token.BlockIDs, ids)
			}
			policy := must(ParsePolicy(c.Code))
			policy.functions = map[string]externalFunction{"test": sampleFunction}
			if err := token.Authorize(new(Steps), policy, nil); outcome(err) != c.Expected {
				t.Errorf("got %v, want %s", err, c.Expected)
			}
			for i, b := range c.Blocks {
				if b.Code == "" {
					continue
				}
				parsed := blockOf(b.Code + "// datalog 3.3")
				if got, want := parsed.statements(), token.blocks[i].statements(); !slices.Equal(got, want) {
					t.Errorf("block %d: its text is read as\n%q, and its bytes as\n%q", i, got, want)
				}
			}
		})
	}
}
