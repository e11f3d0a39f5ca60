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
	key, err := issuerSigner(issuer)
	if err != nil {
		return "", err
	}
	return extend(new(envelope), key, tables{}, g)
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
	case !e.chainVerifies():
		return "", fmt.Errorf("%w: the token was altered", verify.ErrSignature)
	case t.Sealed:
		return "", errors.New("the token is sealed, so nothing can be appended to it")
	}
	if g.Seal && g.ExpiresAt.IsZero() && len(g.Operations)+len(g.Datalog) == 0 {
		return finish(e, true)
	}
	key, err := e.holder()
	if err != nil {
		return "", err
	}
	return extend(e, key, d.shared, g)
}

func extend(e *envelope, key signer, known tables, g Grant) (string, error) {
	b, err := g.block()
	if err != nil {
		return "", err
	}
	_, next, err := ed25519.GenerateKey(nil)
	if err != nil {
		return "", err
	}
	signed := signedBlock{contents: encode(b, known), format: e.nextFormat(b.version())}
	if err := e.add(signed, key, ed25519Signer(next)); err != nil {
		return "", err
	}
	return finish(e, g.Seal)
}

// finish returns the text of a token that a gateway can read.
func finish(e *envelope, seal bool) (string, error) {
	if seal {
		if err := e.close(); err != nil {
			return "", err
		}
	}
	text, err := e.text()
	if err != nil {
		return "", err
	}
	if _, _, err := Inspect(text); err != nil {
		return "", fmt.Errorf("a gateway would refuse the new token: %w", err)
	}
	return text, nil
}

// HasBracketSets reports whether the Datalog has square brackets that are read as
// a set, where today's libraries read an array.
func (g Grant) HasBracketSets() bool {
	var p Policy
	for _, source := range g.Datalog {
		_ = parse(source, &compiler{patterns: tokenPatterns}, &p) // minting reports it
	}
	return p.bracketSets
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
	if p.shadows {
		return nil, errShadowed
	}
	var allowed []query
	for _, text := range g.Operations {
		q, err := operationQuery(text)
		if err != nil {
			return nil, err
		}
		allowed = append(allowed, q)
	}
	if allowed != nil {
		p.checks = append(p.checks, check{queries: allowed})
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
		method = variable("method")
	}
	if m[3] == "*" {
		q.expressions = []*expression{apply(opPrefix, leaf(variable("path")), leaf(path))}
		path = variable("path")
	}
	q.body = []Fact{{"operation", []Term{method, path}}}
	return q, nil
}
