package capability

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/biscuit-auth/biscuit-go/v2/pb"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Grant is what a new block says. The zero value restricts nothing.
type Grant struct {
	// Entitlements and AdapterHash count only in the first block.
	Entitlements []string
	AdapterHash  string
	// ExpiresAt is when the token ends; zero is never.
	ExpiresAt time.Time
	// Operations, if any, are the only requests allowed, each as "GET /search".
	// The method may be *, and a path that ends in * is a prefix.
	Operations []string
	// Datalog holds further facts, rules and checks.
	Datalog []string
	// Seal forbids appending to the token.
	Seal bool
}

// Mint returns a new token, signed by the issuer's key.
func Mint(issuer ed25519.PrivateKey, g Grant) (string, error) {
	return extend(new(pb.Biscuit), issuer, nil, g)
}

// Attenuate returns the token with one more block. It needs no key, and so does
// not check who issued the token. A grant with nothing but Seal adds no block.
func Attenuate(text string, g Grant) (string, error) {
	if len(g.Entitlements) > 0 || g.AdapterHash != "" {
		return "", errors.New("only the issuer can grant entitlements or pin an adapter")
	}
	e, err := openEnvelope(text)
	if err != nil {
		return "", err
	}
	d := newDecoder()
	t, err := read(e, d)
	switch {
	case err != nil:
		return "", err
	case !chainVerifies(e):
		return "", fmt.Errorf("%w: the token was altered", verify.ErrSignature)
	case t.Sealed:
		return "", errors.New("the token is sealed, so nothing can be appended to it")
	}
	key := ed25519.NewKeyFromSeed(e.Proof.GetNextSecret())
	if g.Seal && g.ExpiresAt.IsZero() && len(g.Operations)+len(g.Datalog) == 0 {
		seal(e, key)
		return envelopeText(e)
	}
	return extend(e, key, d.symbols, g)
}

func extend(e *pb.Biscuit, key ed25519.PrivateKey, symbols []string, g Grant) (string, error) {
	b, err := g.block()
	if err != nil {
		return "", err
	}
	_, next, err := ed25519.GenerateKey(nil)
	if err != nil {
		return "", err
	}
	signed, proof, err := sign(key, next, encode(b, symbols))
	if err != nil {
		return "", err
	}
	e.Proof = proof
	if e.Authority == nil {
		e.Authority = signed
	} else {
		e.Blocks = append(e.Blocks, signed)
	}
	if g.Seal {
		seal(e, next)
	}
	text, err := envelopeText(e)
	if err != nil {
		return "", err
	}
	if _, _, err := Inspect(text); err != nil {
		return "", fmt.Errorf("a gateway would refuse the new token: %w", err)
	}
	return text, nil
}

func seal(e *pb.Biscuit, key ed25519.PrivateKey) {
	signature := ed25519.Sign(key, sealedBytes(signedBlocks(e)[len(e.Blocks)]))
	e.Proof = &pb.Proof{Content: &pb.Proof_FinalSignature{FinalSignature: signature}}
}

func (g Grant) block() (*block, error) {
	var p Policy
	for _, name := range g.Entitlements {
		p.facts = append(p.facts, Fact{"entitlement", []Term{String(name)}})
	}
	if g.AdapterHash != "" {
		p.facts = append(p.facts, Fact{"adapter_hash", []Term{String(strings.ToLower(g.AdapterHash))}})
	}
	sources := slices.Clone(g.Datalog)
	if !g.ExpiresAt.IsZero() {
		sources = append(sources, "check if time($time), $time < "+Date(g.ExpiresAt).String())
	}
	c := &compiler{patterns: tokenPatterns}
	for _, source := range sources {
		if err := parse(source, c, &p); err != nil {
			return nil, fmt.Errorf("in %.60q: %w", source, err)
		}
	}
	if len(p.verdicts) > 0 {
		return nil, errors.New("a token cannot hold `allow if` or `deny if`; write `check if`, or put the line in the gateway's policy")
	}
	var allowed check
	for _, text := range g.Operations {
		q, err := operationQuery(text)
		if err != nil {
			return nil, err
		}
		allowed = append(allowed, q)
	}
	if allowed != nil {
		p.checks = append(p.checks, allowed)
	}
	return &p.block, nil
}

var operationForm = regexp.MustCompile(`^\s*(\*|[A-Za-z-]+)\s+(/[^\s*?#]*)(\*?)\s*$`)

func operationQuery(text string) (query, error) {
	m := operationForm.FindStringSubmatch(text)
	if m == nil {
		return query{}, fmt.Errorf(`%.60q is not an operation; give a method and a path with no query, such as "GET /search" or "* /files/*"`, text)
	}
	decoded, err := url.PathUnescape(m[2]) // as the request's path will be
	if err != nil || !utf8.ValidString(decoded) {
		return query{}, fmt.Errorf("%.60q has a %% that encodes no text; write a literal one as %%25", text)
	}
	var q query
	method, path := String(strings.ToUpper(m[1])), String(decoded)
	if m[1] == "*" {
		method = Term{kind: kindVariable, s: "method"}
	}
	if m[3] == "*" {
		variable := Term{kind: kindVariable, s: "path"}
		q.expressions = []expression{{{value: variable}, {value: path}, {arity: 2, binary: pb.OpBinary_Prefix}}}
		path = variable
	}
	q.body = []Fact{{"operation", []Term{method, path}}}
	return q, nil
}
