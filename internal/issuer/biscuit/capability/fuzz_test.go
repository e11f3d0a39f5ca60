package capability

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"reflect"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

var fuzzSources = []string{
	`entitlement("pro"); depth(1); check if time($t), $t <= 2030-01-01T00:00:00Z`,
	`n(1); n(2); m($a, hex:00) <- n($a), n($b), !($a * 2 - $b / 1 > 0) || true; check if m(1, $x) or prior_event($x)`,
	`check if operation($m, $p), {"GET"}.union({"PUT"}).contains($m), ($p + "x").matches("^/s.*"), $p.length() < 9`,
}

// FuzzToken reads its input as a token and, since any holder can sign a block,
// as the contents of one.
func FuzzToken(f *testing.F) {
	for _, source := range fuzzSources {
		text := minted(source)
		f.Add(must(base64.URLEncoding.DecodeString(text)))
		f.Add(must(openEnvelope(text)).Authority.Block)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text := base64.URLEncoding.EncodeToString(raw)
		Looks(text)
		if _, _, err := Inspect(text); err != nil && !errors.Is(err, verify.ErrRefused) {
			t.Fatalf("not a refusal: %v", err)
		}
		b, err := newDecoder().block(raw)
		if err != nil {
			return
		}
		b.statements()
		err = (&Token{blocks: []block{b, b}}).Authorize(new(Steps), nil, search)
		if _, ok := errors.AsType[*Violation](err); err != nil && !ok {
			t.Fatalf("not a violation: %v", err)
		}
	})
}

func FuzzPolicy(f *testing.F) {
	for _, source := range fuzzSources {
		f.Add(source + "; deny if user(2); allow if true")
	}
	token := must(Verify(minted("user(1)"), root))
	f.Fuzz(func(t *testing.T, source string) {
		p, err := ParsePolicy(source)
		if err != nil {
			return
		}
		if first, second := token.Authorize(new(Steps), p, search), token.Authorize(new(Steps), p, search); (first == nil) != (second == nil) {
			t.Fatalf("got %v, then %v", first, second)
		}
	})
}

func FuzzReceipt(f *testing.F) {
	key := ed25519.NewKeyFromSeed([]byte("the seed of a receipt's own key."))
	facts := []Fact{{Name: "prior_event", Terms: []Term{String("GET /"), Integer(7)}}}
	f.Add(must(base64.URLEncoding.DecodeString(must(MintReceipt(key, 1, facts)))))
	f.Fuzz(func(t *testing.T, raw []byte) {
		got, err := ReadReceipt(base64.URLEncoding.EncodeToString(raw), func(uint32) ed25519.PublicKey { return publicHalf(key) })
		if err == nil && !reflect.DeepEqual(got, facts) || err != nil && !errors.Is(err, verify.ErrRefused) {
			t.Errorf("got %v, %v", got, err)
		}
	})
}
