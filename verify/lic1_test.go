package verify

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	issuer          = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{7}, ed25519.SeedSize))
	issuerPublic, _ = NewPublicKey(issuer.Public())
	otherPublic, _  = NewPublicKey(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{8}, ed25519.SeedSize)).Public())
)

// payload returns an unbound version 2 payload that never expires.
func payload(entitlements ...string) []byte {
	p := make([]byte, 83)
	p[0], p[82] = 2, byte(len(entitlements))
	for _, code := range entitlements {
		p = append(append(p, byte(len(code))), code...)
	}
	return p
}

func edited(p []byte, offset int, with ...byte) []byte {
	copy(p[offset:], with)
	return p
}

func sign(p []byte) string {
	return "LIC1-" + lic1Base32.EncodeToString(p) + "-" + lic1Base32.EncodeToString(ed25519.Sign(issuer, p))
}

type lic1Case struct {
	key  string
	want error
}

func lic1Cases() map[string]lic1Case {
	good := sign(payload("pro"))
	last := len(good) - 1
	return map[string]lic1Case{
		"version 2":             {good, nil},
		"version 1":             {sign(edited(payload(), 0, 1)[:74]), nil},
		"lower-case chunks":     {"LIC1" + strings.ToLower(good[4:]), nil},
		"white space":           {" " + good[:20] + "\r\n \t" + good[20:] + "\n", nil},
		"reserved flags":        {sign(edited(payload(), 1, 0xfc)), nil},
		"UTF-8 entitlement":     {sign(payload("größe")), nil},
		"expiry past 2^63":      {sign(edited(payload(), 42, 0xff)), nil},
		"expired":               {sign(edited(payload(), 49, 1)), ErrExpired},
		"bound, no fingerprint": {sign(edited(payload(), 1, LIC1Bound)), ErrMachine},
		"edited payload":        {good[:20] + "B" + good[21:], ErrSignature},
		"lower-case tag":        {strings.ToLower(good), ErrMalformed},
		"further dash":          {good + "-", ErrMalformed},
		"padding":               {good + "=", ErrMalformed},
		"spare bits set":        {good[:last] + string(good[last]+1), ErrMalformed},
		"surplus character":     {"LIC1-" + strings.Replace(sign(payload("x"))[5:], "-", "A-", 1), ErrMalformed},
		"long s for S":          {strings.Replace(good, "S", "ſ", 1), ErrMalformed},
		"short signature":       {good[:last-6], ErrMalformed},
		"bytes after the table": {sign(append(payload("pro"), 0)), ErrMalformed},
		"table cut short":       {sign(payload("pro")[:86]), ErrMalformed},
		"version 1 too long":    {sign(edited(payload(), 0, 1)), ErrMalformed},
		"version 3":             {sign(edited(payload(), 0, 3)), ErrMalformed},
		"not UTF-8":             {sign(payload("\xff")), ErrMalformed},
		"no payload":            {sign(nil), ErrMalformed},
	}
}

func TestLIC1Forms(t *testing.T) {
	cases := lic1Cases()
	longest := sign(payload(slices.Repeat([]string{strings.Repeat("x", 255)}, 255)...))
	cases["longest"] = lic1Case{longest, nil}
	cases["past the size limit"] = lic1Case{longest + strings.Repeat(" ", MaxKeySize), ErrMalformed}
	for name, c := range cases {
		lic, err := VerifyLIC1(c.key, otherPublic, issuerPublic)
		if err == nil {
			err = lic.Check(time.Unix(1e9, 0), "")
		}
		if !errors.Is(err, c.want) || err != nil && !errors.Is(err, ErrRefused) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestLIC1NeedsItsIssuer(t *testing.T) {
	for _, keys := range [][]PublicKey{nil, {{}}, {otherPublic}} {
		if _, err := VerifyLIC1(sign(payload()), keys...); !errors.Is(err, ErrSignature) {
			t.Errorf("got %v, want %v", err, ErrSignature)
		}
	}
}

func TestCheck(t *testing.T) {
	now := time.Unix(1e9, 0)
	for name, c := range map[string]struct {
		lic         License
		fingerprint string
		want        error
	}{
		"before expiry":     {License{ExpiresAt: now.Add(1)}, "", nil},
		"at expiry":         {License{ExpiresAt: now}, "", ErrExpired},
		"valid past expiry": {License{ExpiresAt: now, ValidPastExpiry: true}, "", nil},
		"its machine":       {License{MachineHash: new(sha256.Sum256([]byte("m")))}, "m", nil},
		"another machine":   {License{MachineHash: new(sha256.Sum256([]byte("m")))}, "M", ErrMachine},
		"bound to nothing":  {License{MachineHash: new(sha256.Sum256(nil))}, "", ErrMachine},
	} {
		if err := c.lic.Check(now, c.fingerprint); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

// Whatever verifies is one of the seeds' payloads, in the one canonical spelling.
func FuzzLIC1(f *testing.F) {
	signed := map[string]bool{}
	for _, c := range lic1Cases() {
		f.Add(c.key)
		signed[strings.ToUpper(strings.Map(dropASCIISpace, c.key))] = true
	}
	f.Fuzz(func(t *testing.T, key string) {
		_, err := VerifyLIC1(key, issuerPublic)
		if err == nil && !signed[strings.ToUpper(strings.Map(dropASCIISpace, key))] || err != nil && !errors.Is(err, ErrRefused) {
			t.Errorf("got %v", err)
		}
	})
}

// A signed payload reaches the parts of the parser that a mutated key seldom does.
func FuzzLIC1Payload(f *testing.F) {
	f.Add(payload("pro", "", "a,b"))
	f.Add(edited(payload(), 0, 1)[:74])
	f.Fuzz(func(t *testing.T, p []byte) {
		k, err := ParseLIC1(sign(p))
		if err == nil && k.Version == 2 && !bytes.Equal(payload(k.Entitlements...)[82:], p[82:]) || err != nil && !errors.Is(err, ErrMalformed) {
			t.Errorf("got %+v, %v", k, err)
		}
	})
}

func FuzzEntitlements(f *testing.F) {
	f.Add("pro", "pro")
	f.Add("a,b", "a")
	f.Add("x\r\ny +%41\x00é", "")
	f.Fuzz(func(t *testing.T, a, b string) {
		e := NewEntitlements(a, b, a)
		want := slices.Compact(slices.DeleteFunc([]string{a, b}, func(s string) bool { return s == "" }))
		if !slices.Equal(e.List(), want) || e != NewEntitlements(want...) {
			t.Errorf("got %q, want %q", e.List(), want)
		}
		if e.Has(a) != (a != "") || e.Has(a+b+"x") {
			t.Errorf("Has is wrong for %q", e)
		}
		if strings.ContainsFunc(e.String(), func(r rune) bool { return r <= ' ' || r > '~' }) {
			t.Errorf("%q is not safe in a header", e)
		}
	})
}
