package capability

import (
	"encoding/json"
	"os"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

// testdata/rust.mjs makes the tokens and records the verdicts.
func TestTokensMadeByRust(t *testing.T) {
	var file struct {
		Root     string
		Requests []string
		Cases    []struct {
			Name, Token string
			Refused     string
			Depth       int
			Sealed      bool
			Allows      []bool
		}
	}
	if err := json.Unmarshal(must(os.ReadFile("testdata/rust.json")), &file); err != nil || len(file.Cases) == 0 {
		t.Fatalf("no cases: %v", err)
	}
	key := must(verify.ParsePublicKey([]byte(file.Root)))
	for _, c := range file.Cases {
		t.Run(c.Name, func(t *testing.T) {
			token, err := Verify(c.Token, key)
			if c.Refused != "" {
				wantError(t, err, c.Refused)
				return
			}
			if err != nil || !Looks(c.Token) || token.Depth != c.Depth || token.Sealed != c.Sealed {
				t.Fatalf("got %+v, %v", token, err)
			}
			for i, code := range file.Requests {
				if err := token.Authorize(new(Steps), must(ParsePolicy(code)), nil); (err == nil) != c.Allows[i] {
					t.Errorf("%s: got %v; Rust allows: %t", code, err, c.Allows[i])
				}
			}
		})
	}
}
