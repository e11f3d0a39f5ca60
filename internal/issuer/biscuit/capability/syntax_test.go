package capability

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

// The first release's `token mint --datalog` made each token, its `token inspect`
// gave the id, and its gateway gave the verdict, for the token and for the same
// text as a policy.
func TestReleasedDatalogKeepsItsMeaning(t *testing.T) {
	var file struct {
		Root  string
		Cases []struct {
			Datalog, Token, ID string
			Allowed            bool
		}
	}
	if err := json.Unmarshal(must(os.ReadFile("testdata/released.json")), &file); err != nil || len(file.Cases) == 0 {
		t.Fatalf("no cases: %v", err)
	}
	for _, c := range file.Cases {
		t.Run(c.Datalog, func(t *testing.T) {
			token := must(Verify(c.Token, must(verify.ParsePublicKey([]byte(file.Root)))))
			if err := token.Authorize(new(Steps), nil, search); token.ID != c.ID || (err == nil) != c.Allowed {
				t.Errorf("the token has the id %s and gets %v", token.ID, err)
			}
			if err := decide(minted("user(1)"), c.Datalog, search...); (err == nil) != c.Allowed {
				t.Errorf("the policy gives %v", err)
			}
			then, now := must(openEnvelope(c.Token)).last(), must(openEnvelope(minted(c.Datalog))).last()
			if !bytes.Equal(now.contents, then.contents) || now.format != then.format {
				t.Errorf("the block is written as %x, and was %x", now.contents, then.contents)
			}
		})
	}
}

func TestATextIsReadInOneVersion(t *testing.T) {
	text := minted(`roles(["b", "a"]); plan(null)`)
	for _, c := range []struct {
		want  string
		lines []string
	}{
		{"evaluation_error", []string{`allow if 1 != "a"`}},
		{"evaluation_error", []string{`allow if plan($p), $p != "free"`}},
		{"evaluation_error", []string{`reject if false`, `allow if 1 != "a"`}},
		{"evaluation_error", []string{`allow if 1 != "// datalog 3.3"`}},
		{"allow", []string{`reject if false; allow if 1 != "a"`}},
		{"allow", []string{`allow if 1 != "a" // datalog 3.3`}},
		{"allow", []string{"// Datalog 3.3\nallow if true || 1 / 0 == 1"}},
		{"allow", []string{`allow if [2, 1, 1].get(0) == 2`}},
		{"allow", []string{`allow if [2, 1].starts_with([2])`}},
		// Square brackets of Datalog 3.0 are an array where they meet one.
		{"deny", []string{`deny if roles(["b", "a"])`, `allow if true`}},
		{"allow", []string{`allow if roles($r), $r == ["b", "a"], $r != ["a", "c"], !$r.contains(["c"])`}},
		{"allow", []string{`allow if roles($r), $r != ["a", "b"] // datalog 3.3`}},
		// Where a set would give another result, neither is taken.
		{"evaluation_error", []string{`deny if roles($r), $r == ["a", "b"]`, `allow if true`}},
		{"evaluation_error", []string{`deny if roles($r), $r.contains(["a"])`, `allow if true`}},
		{"evaluation_error", []string{`deny if roles($r), ["a", "b", "c"].contains($r)`, `allow if true`}},
		{"allow", []string{`order([2, 1])`, `allow if order($o), $o.get(0) == 2`}},
		{"deny", []string{`allow if roles({"b", "a"})`}},
	} {
		err := must(Verify(text, root)).Authorize(new(Steps), must(ParsePolicy(c.lines...)), nil)
		if outcome(err) != c.want {
			t.Errorf("%q: got %v, want %s", c.lines, err, c.want)
		}
	}
}

// In each of these, biscuit-wasm 0.6 allows.
func TestWhereTheLibraryIsLaxer(t *testing.T) {
	for source, want := range map[string]string{
		`reject if user(1) or user(2)`:                        "check 1 of the gateway's policy failed",
		`reject if user(2) or user(1)`:                        "check 1 of the gateway's policy failed",
		`check if 1.extern::f().try_or(true)`:                 "extern::",
		`check if true || [1].any($x -> [1].any($x -> true))`: "shadows",
	} {
		wantError(t, decide(minted("user(1)"), source), want)
	}
	_, err := Mint(issuer, Grant{Datalog: []string{`check if user($x), [1].any($x -> true)`}})
	wantError(t, err, "shadows")
}
