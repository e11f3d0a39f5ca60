package capability

import (
	"crypto/ed25519"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

var (
	issuer = ed25519.NewKeyFromSeed([]byte(strings.Repeat("i", ed25519.SeedSize)))
	root   = must(verify.ParsePublicKey([]byte(ed25519Signer(issuer).public.String())))
	search = []Fact{{"operation", []Term{String("GET"), String("/search")}}}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// minted returns a token with one block for each source.
func minted(authority string, appended ...string) string {
	text := must(Mint(issuer, Grant{Datalog: []string{authority}}))
	for _, source := range appended {
		text = must(Attenuate(text, Grant{Datalog: []string{source}}))
	}
	return text
}

func decide(text, policy string, facts ...Fact) error {
	return must(Verify(text, root)).Authorize(new(Steps), must(ParsePolicy(policy)), facts)
}

func testSigner(a algorithm, seed byte) signer {
	return must(newSigner(a, slices.Repeat([]byte{seed}, secretSize)))
}

// The keys of two third parties.
var (
	partner = testSigner(algorithmEd25519, 1)
	auditor = testSigner(algorithmP256, 2)
)

func blockOf(source string) *block { return must(Grant{Datalog: []string{source}}.block()) }

// appendRaw appends a block that Attenuate would not write.
func appendRaw(text string, b signedBlock, next signer) string {
	e := must(openEnvelope(text))
	if err := e.add(b, must(e.holder()), next); err != nil {
		panic(err)
	}
	return must(e.text())
}

// appendThirdParty appends a block that party has signed. The next key is P-256.
func appendThirdParty(text string, party signer, source string) string {
	b := blockOf(source)
	b.externalKey = party.public
	signed := signedBlock{contents: encode(b, tables{}), format: 1, externalKey: party.public}
	signed.externalSignature = must(party.sign(signed.externalPayload(must(openEnvelope(text)).last().signature)))
	return appendRaw(text, signed, testSigner(algorithmP256, 3))
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestWorkIsBounded(t *testing.T) {
	for name, text := range costlyTokens() {
		token, steps := must(Verify(text, root)), new(Steps)
		if err := token.Authorize(steps, nil, nil); err == nil || err.Error() != errTooMuchWork.Error() {
			t.Errorf("%s: got %v, want %v", name, err, errTooMuchWork)
		}
		// The charge that passes the limit is for work that is then not done.
		if !steps.Exhausted() || steps.used > 2*maxSteps {
			t.Errorf("%s: stopped after %d steps", name, steps.used)
		}
	}
}

func TestWideRangesShareTheBudgetOfPatterns(t *testing.T) {
	for _, end := range []string{`\\777`, `\\xff`} {
		wide := `check if !"".matches("(?si)[` + strings.Repeat("A-"+end, 41) + `]");`
		must(Attenuate(minted(wide), Grant{Seal: true}))
		_, err := Attenuate(minted(wide), Grant{Datalog: []string{wide}})
		wantError(t, err, "too many or too large")
	}
}

func TestNobodySignsForAKeyOfSmallOrder(t *testing.T) {
	identity := append([]byte{1}, make([]byte, 31)...)
	anyone := signer{public: publicKey{algorithmEd25519, string(identity)}, sign: func([]byte) ([]byte, error) {
		return append(slices.Clone(identity), make([]byte, 32)...), nil // it verifies for every message
	}}
	if _, err := Verify(appendThirdParty(minted("user(1)"), anyone, `group("staff")`), root); !errors.Is(err, verify.ErrSignature) {
		t.Errorf("got %v", err)
	}
}

func TestExpressionErrorsDeny(t *testing.T) {
	const policy = "deny if amount($a), $a > 100; allow if true"
	text := minted("user(1)")
	wantError(t, decide(text, policy, Fact{"amount", []Term{String("500")}}), "wrong type")
	wantError(t, decide(text, policy, Fact{"amount", []Term{Integer(500)}}), "denies this request")
	if err := decide(text, policy, Fact{"amount", []Term{Integer(5)}}); err != nil {
		t.Error(err)
	}
	for _, e := range []string{"1 / 0", "9223372036854775807 + 1", "-9223372036854775808 - 1", "-1 * -9223372036854775808"} {
		wantError(t, decide(text, "deny if "+e+" == 0; allow if true"), "overflows")
	}
}

func TestFirstMatchingPolicyDecides(t *testing.T) {
	text := minted("user(1)")
	wantError(t, decide(text, "deny if user(1); allow if true"), "denies this request")
	wantError(t, decide(text, "deny if user(2)"), "no policy")
	if err := decide(text, "allow if user(1); deny if true"); err != nil {
		t.Error(err)
	}
}

// Load denies no valid request, and no request sees another's facts.
func TestSharedTokenUnderLoad(t *testing.T) {
	token := must(Verify(minted("user(1)", "role($m) <- operation($m, $p); check if role(\"GET\")"), root))
	var group sync.WaitGroup
	for range 512 {
		group.Go(func() {
			for range 20 {
				if with, without := token.Authorize(new(Steps), nil, search), token.Authorize(new(Steps), nil, nil); with != nil || without == nil {
					t.Errorf("with the fact: %v; without it: %v", with, without)
					return
				}
			}
		})
	}
	group.Wait()
}

func TestEverySignatureCounts(t *testing.T) {
	text := minted("user(1)", "check if true", "check if false")
	stripped, altered := must(openEnvelope(text)), must(openEnvelope(text))
	stripped.blocks = stripped.blocks[:2]
	altered.blocks[1].contents = altered.blocks[2].contents
	unsealed := must(openEnvelope(must(Attenuate(text, Grant{Seal: true}))))
	unsealed.blocks = unsealed.blocks[:1]
	foreign := must(openEnvelope(must(Mint(ed25519.NewKeyFromSeed(partner.secret), Grant{}))))
	for i, e := range []*envelope{stripped, altered, unsealed, foreign} {
		if _, err := Verify(must(e.text()), root); !errors.Is(err, verify.ErrSignature) {
			t.Errorf("token %d: got %v", i, err)
		}
	}
}

func TestOnlyTheAuthorityGrants(t *testing.T) {
	pin := strings.Repeat("a", 64)
	text := minted(`entitlement("basic"); adapter_hash("`+pin+`")`, `entitlement("pro"); adapter_hash("b")`)
	if c := must(Verify(text, root)); c.AdapterHash != pin || !slices.Equal(c.Entitlements, []string{"basic"}) {
		t.Errorf("got %+v", c.Contents)
	}
	wantError(t, decide(text, `allow if entitlement("pro")`), "no policy")
	wantError(t, decide(minted("user(1)", "check if user(2)", "user(2)"), "allow if true"), "block 1")
	_, err := Mint(issuer, Grant{Datalog: []string{`prior_event("GET /search", "c", 1)`}})
	wantError(t, err, "only the gateway")
}

func TestFaultyPoliciesAreRefused(t *testing.T) {
	for source, want := range map[string]string{
		"allow if time($t), $t < 2030-13-45T00:00:00Z":                        "a date",
		"allow if user($u), $u == {parameter}":                                "expected",
		"allow if $u == 1":                                                    "gives $u a value",
		"allow if {1, true} == {1}":                                           "of one type",
		"allow if user($u), [$u] == [1]":                                      "cannot hold a variable",
		"allow if {1: 1, true : 1} == {}":                                     "string or an integer",
		"allow if [1].any(true)":                                              "a closure",
		"allow if [1].any($x -> true) && $x":                                  "gives $x a value",
		"allow if true trusting ed25519/00":                                   "64 hex digits",
		`allow if "a".matches("a" + "b")`:                                     "a string in quotes",
		"allow if " + strings.Repeat("[", 99):                                 "nested",
		"allow if " + strings.Repeat("{1:", 99):                               "nested",
		"allow if " + strings.Repeat("[1].any($x -> ", 99):                    "nested",
		"allow if true" + strings.Repeat(".try_or(true)", 64):                 "128 operations",
		"allow if true trusting " + numbered("ed25519/%064d", ",", maxKeys+1): "32 keys",
		"allow if " + strings.Repeat("(", 99):                                 "nested",
	} {
		_, err := ParsePolicy(source)
		wantError(t, err, want)
	}
}

func TestDepth(t *testing.T) {
	text := minted("depth(0)", slices.Repeat([]string{"depth(1)"}, MaxDepth)...)
	if c := must(Verify(text, root)); c.Depth != MaxDepth || c.DeclaredDepth != 1 {
		t.Errorf("got %+v", c.Contents)
	}
	_, appending := Attenuate(text, Grant{Datalog: []string{"user(1)"}})
	_, verifying := Verify(appendRaw(text, signedBlock{contents: encode(new(block), tables{})}, partner), root)
	_, declaring := Mint(issuer, Grant{Datalog: []string{"depth(6)"}})
	for _, err := range []error{appending, verifying, declaring} {
		if !errors.Is(err, ErrTooDeep) {
			t.Errorf("got %v, want %v", err, ErrTooDeep)
		}
	}
}

func TestEarliestExpiryHolds(t *testing.T) {
	end := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	text := must(Attenuate(must(Mint(issuer, Grant{ExpiresAt: end})), Grant{ExpiresAt: end.Add(time.Hour)}))
	token := must(Verify(text, root))
	at := func(now time.Time) error {
		return token.Authorize(new(Steps), nil, []Fact{{"time", []Term{Date(now)}}})
	}
	if before := at(end.Add(-time.Second)); !token.ExpiresAt.Equal(end) || before != nil || at(end) == nil {
		t.Errorf("expires at %v; before: %v; then: %v", token.ExpiresAt, before, at(end))
	}
}

func TestNeedsReceipt(t *testing.T) {
	for policy, want := range map[string]bool{
		`allow if operation("GET", $p), prior_event($o, $c, $t)`:                      true,
		`allow if operation("POST", $p), prior_event($o, $c, $t)`:                     false,
		`did($o) <- prior_event($o, $c, $t); allow if did("a")`:                       true,
		`check if prior_event($o, $c, $t), $t > 5`:                                    true,
		`reject if prior_event($o, $c, $t) or true`:                                   false,
		`check all prior_event($o, $c, $t), $t > 5`:                                   true,
		`check if prior_event($o, $c, $t), ["a"].any($x -> ($x == $o).try_or(false))`: true,
		`deny if true; allow if prior_event($o, $c, $t)`:                              false,
	} {
		v, ok := errors.AsType[*Violation](decide(minted("user(1)"), policy, search...))
		if !ok || v.NeedsReceipt != want || strings.Contains(v.Text, receiptFact) != want {
			t.Errorf("%s: got %+v", policy, v)
		}
	}
}

func TestDenialQuotesLittle(t *testing.T) {
	many := decide(minted("check if "+numbered("user(%d)", " or ", 100)), "allow if true")
	wantError(t, many, "check if user(0) or user(1)")
	huge := decide(minted(`check if user("`+strings.Repeat("a", 5000)+`"), user("`+strings.Repeat("a", 5000)+`")`), "allow if true")
	wantError(t, huge, "failed: check if ...")
	if len(many.Error()) > maxQuote+50 {
		t.Errorf("the denial has %d bytes", len(many.Error()))
	}
}
