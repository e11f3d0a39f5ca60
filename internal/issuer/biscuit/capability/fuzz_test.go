package capability

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

var fuzzSources = []string{
	`entitlement("pro"); depth(1); check if time($t), $t <= 2030-01-01T00:00:00Z`,
	`n(1); n(2); m($a, hex:00) <- n($a), n($b), !($a * 2 - $b / 1 > 0) || true; check if m(1, $x) or prior_event($x)`,
	`check if operation($m, $p), {"GET"}.union({"PUT"}).contains($m), ($p + "x").matches("^/s.*"), $p.length() < 9`,
	`v(null, [1, [hex:00]], {"a": {,}, 2: {}}); reject if v($n, $a, $m), $n != null || $a.get(0).type() == "map" && $m.contains(2)`,
	`n(6); check all n($n), {1, 2}.all($x -> {"k": [3]}.any($e -> $e.get(1).starts_with([3]) && ($n & $x | 8 ^ 1) !== 0))`,
	`check if (1 / 0 === 1).try_or([1].ends_with([1])); check if 1.extern::f() or 1.extern::g(2)`,
	`trusting previous; m($a) <- n($a); check if m(1) trusting authority, ` + partner.public.String() + `, ` + auditor.public.String(),
}

// FuzzToken reads its input as a token and, since any holder can sign a block,
// as the contents of one.
func FuzzToken(f *testing.F) {
	for _, source := range fuzzSources {
		text := minted(source)
		f.Add(must(base64.URLEncoding.DecodeString(text)))
		f.Add(must(openEnvelope(text)).blocks[0].contents)
		f.Add(must(base64.URLEncoding.DecodeString(appendThirdParty(text, auditor, source))))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text := base64.URLEncoding.EncodeToString(raw)
		Looks(text)
		if _, _, err := Inspect(text); err != nil && !errors.Is(err, verify.ErrRefused) {
			t.Fatalf("not a refusal: %v", err)
		}
		if e, err := openEnvelope(text); err == nil {
			e.chainVerifies()
		}
		d := newDecoder()
		first, _ := d.block(0, &signedBlock{contents: raw})
		if d.err != nil {
			return
		}
		token := &Token{blocks: []block{first}}
		if external, err := d.block(1, &signedBlock{contents: raw, externalKey: partner.public}); err == nil {
			token.blocks = append(token.blocks, external)
		}
		err := token.Authorize(new(Steps), nil, search)
		if _, ok := errors.AsType[*Violation](err); err != nil && !ok {
			t.Fatalf("not a violation: %v", err)
		}
		wantRoundTrip(t, &first)
	})
}

// wantRoundTrip checks that b says the same once it has been written and read.
func wantRoundTrip(t *testing.T, b *block) {
	t.Helper()
	again, err := newDecoder().block(0, &signedBlock{contents: encode(b, tables{})})
	if err != nil && !errors.Is(err, verify.ErrMalformed) { // a policy may pass a token's limits
		t.Fatal(err)
	}
	if err == nil && !slices.Equal(again.statements(), b.statements()) {
		t.Fatalf("%q became %q", b.statements(), again.statements())
	}
}

func FuzzPolicy(f *testing.F) {
	for _, source := range fuzzSources {
		f.Add(source + "; deny if user(2); allow if true")
	}
	token := must(Verify(appendThirdParty(minted("user(1)"), partner, "n(1)"), root))
	f.Fuzz(func(t *testing.T, source string) {
		p, err := ParsePolicy(source)
		if err != nil {
			return
		}
		if first, second := token.Authorize(new(Steps), p, search), token.Authorize(new(Steps), p, search); (first == nil) != (second == nil) {
			t.Fatalf("got %v, then %v", first, second)
		}
		wantRoundTrip(t, &p.block)
	})
}

func FuzzReceipt(f *testing.F) {
	key := ed25519.NewKeyFromSeed([]byte("the seed of a receipt's own key."))
	facts := []Fact{{Name: "prior_event", Terms: []Term{String("GET /"), Integer(7)}}}
	f.Add(must(base64.URLEncoding.DecodeString(must(MintReceipt(key, 1, facts)))))
	f.Fuzz(func(t *testing.T, raw []byte) {
		got, err := ReadReceipt(base64.URLEncoding.EncodeToString(raw), func(uint32) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) })
		if err == nil && !reflect.DeepEqual(got, facts) || err != nil && !errors.Is(err, verify.ErrRefused) {
			t.Errorf("got %v, %v", got, err)
		}
	})
}
