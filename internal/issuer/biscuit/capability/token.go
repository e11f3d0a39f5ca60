// Package capability reads, checks and makes Biscuit tokens, by the specification
// of Datalog 3.3. Start with [Verify], once for a token, and call
// [Token.Authorize] for each request.
//
// Any holder can append Datalog to a token. So the evaluator runs on the caller's
// goroutine and counts its steps, and no token can crash the process or hold a core.
package capability

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	// MaxSize is the length of the longest token or receipt, in characters.
	MaxSize = 8192
	// MaxDepth is the number of blocks that may be appended to a token.
	MaxDepth = 5
)

var (
	// ErrNewerDatalog matches [verify.ErrMalformed].
	ErrNewerDatalog error = &fault{verify.ErrMalformed, "the token needs a newer Datalog than 3.3, or a Biscuit format that this gateway does not know"}
	// ErrTooDeep matches [verify.ErrRefused].
	ErrTooDeep error = &fault{verify.ErrRefused, fmt.Sprintf("the token's delegation depth is more than %d", MaxDepth)}
)

type fault struct {
	kind error
	text string
}

func (f *fault) Error() string { return f.text }
func (f *fault) Unwrap() error { return f.kind }

// A Token is a Biscuit whose signatures have been checked. It is immutable and
// safe to share, and keeps nothing from which the credential can be rebuilt.
type Token struct {
	Contents
	blocks []block
	size   int64
}

// Contents is what a token says.
type Contents struct {
	// ID is the first of BlockIDs, which all tokens from one root share.
	ID string
	// BlockIDs has the SHA-256 of each block's revocation id, in lower-case
	// hex, root first.
	BlockIDs []string
	// ExternalKeys has, for each block, the key of the third party that signed
	// it, such as ed25519/<hex>, or "".
	ExternalKeys []string
	// Entitlements are the entitlement("...") facts of the authority block.
	Entitlements []string
	// Depth is the number of appended blocks.
	Depth int
	// DeclaredDepth is the largest depth(N) of any block, if DeclaresDepth.
	DeclaredDepth int
	DeclaresDepth bool
	// AdapterHash is the adapter that the authority block pins, in lower-case hex.
	AdapterHash string
	// ExpiresAt is the first moment at which a check of the form
	// `time($t), $t < date` fails, or zero. Other checks may end it sooner.
	ExpiresAt time.Time
	// Conditional is set if a block has any other check.
	Conditional bool
	// Sealed says that no block can be appended.
	Sealed bool
}

// Size estimates the memory that t holds, in bytes.
func (t *Token) Size() int64 { return t.size }

// Looks reports whether text begins as a Biscuit does in URL-safe base64.
func Looks(text string) bool {
	const shortest = 180 // a key, a signature and a proof
	text = strings.TrimPrefix(text, Prefix)
	if len(text) < shortest || text[0] != 'E' && text[0] != 'C' {
		return false
	}
	var buffer [18]byte
	if _, err := base64.RawURLEncoding.Decode(buffer[:], []byte(text[:24])); err != nil {
		return false
	}
	head := buffer[:]
	field := func(tag byte) bool { // skips the tag and the number after it
		if head[0] != tag {
			return false
		}
		n := 1
		for n < 5 && head[n] >= 0x80 {
			n++
		}
		head = head[n+1:]
		return true
	}
	field(0x08)                       // the root key's id is optional
	return field(0x12) && field(0x0a) // the authority, and in it the block
}

// Verify checks that one of the keys signed the token, and reads it. Every
// error matches [verify.ErrRefused] and is fit to show to the client.
func Verify(text string, keys ...verify.PublicKey) (*Token, error) {
	e, err := openEnvelope(text)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(keys, e.issuedBy) || !e.chainVerifies() {
		return nil, verify.ErrSignature
	}
	return read(e, newDecoder())
}

// Inspect returns what a token says, and the statements of each block, without
// checking any signature.
func Inspect(text string) (Contents, [][]string, error) {
	e, err := openEnvelope(text)
	if err != nil {
		return Contents{}, nil, err
	}
	t, err := read(e, newDecoder())
	if err != nil {
		return Contents{}, nil, err
	}
	code := make([][]string, len(t.blocks))
	for i, b := range t.blocks {
		code[i] = b.statements()
	}
	return t.Contents, code, nil
}

func read(e *envelope, d *decoder) (*Token, error) {
	t := &Token{Contents: Contents{Depth: len(e.blocks) - 1, Sealed: e.seal != nil}}
	for i, signed := range e.blocks {
		b, err := d.block(i, &signed)
		if err != nil {
			return nil, err
		}
		if err := t.readLimits(&b); err != nil {
			return nil, err
		}
		external := ""
		if signed.thirdParty() {
			external = signed.externalKey.String()
		}
		t.ExternalKeys = append(t.ExternalKeys, external)
		t.blocks = append(t.blocks, b)
		t.BlockIDs = append(t.BlockIDs, revocation.BlockID(signed.signature))
		t.size += int64(256 + len(signed.contents))
	}
	t.ID = t.BlockIDs[0]
	t.size += int64(256 + 96*d.terms + 128*(tokenPatterns-d.patterns))
	if err := t.readAuthority(&t.blocks[0]); err != nil {
		return nil, err
	}
	return t, nil
}

// readLimits reads what any block may narrow.
func (c *Contents) readLimits(b *block) error {
	for _, f := range b.facts {
		if f.Name != "depth" || len(f.Terms) != 1 {
			continue
		}
		n, ok := f.Terms[0].AsInteger()
		switch {
		case !ok || n < 0:
			return malformed("depth must be an integer from 0 to %d", MaxDepth)
		case n > MaxDepth:
			return ErrTooDeep
		}
		c.DeclaredDepth, c.DeclaresDepth = max(c.DeclaredDepth, int(n)), true
	}
	for _, ch := range b.checks {
		end, ok := ch.expiry()
		if ok && (c.ExpiresAt.IsZero() || end.Before(c.ExpiresAt)) {
			c.ExpiresAt = end
		}
		c.Conditional = c.Conditional || !ok
	}
	return nil
}

func (c *Contents) readAuthority(b *block) error {
	for _, r := range b.rules {
		if Reserved(r.head.Name) {
			return malformed("a rule of the token makes %s facts, a reserved name", r.head.Name)
		}
	}
	for _, f := range b.facts {
		var only Term
		if len(f.Terms) == 1 {
			only = f.Terms[0]
		}
		switch {
		// No fact of the gateway's is one integer, and a sample of the
		// specification states time(5).
		case injected(f.Name) && only.kind != kindInteger:
			return malformed("the token states %s, which only the gateway may", f.Name)
		case f.Name == "entitlement" && only.kind == kindString:
			c.Entitlements = append(c.Entitlements, only.s)
		case f.Name == "adapter_hash":
			hash := strings.ToLower(only.s)
			if only.kind != kindString || len(hash) != 2*sha256.Size || strings.Trim(hash, "0123456789abcdef") != "" {
				return malformed("adapter_hash must be a SHA-256 in 64 hex digits")
			}
			if c.AdapterHash != "" && c.AdapterHash != hash {
				return malformed("the token pins more than one adapter")
			}
			c.AdapterHash = hash
		}
	}
	slices.Sort(c.Entitlements)
	c.Entitlements = slices.Compact(c.Entitlements)
	return nil
}

// expiry recognises `check if time($t), $t < date`, and the same with <=.
func (c check) expiry() (time.Time, bool) {
	if c.kind != checkIf || len(c.queries) != 1 || len(c.queries[0].body) != 1 || len(c.queries[0].expressions) != 1 {
		return time.Time{}, false
	}
	p, e := c.queries[0].body[0], c.queries[0].expressions[0]
	if p.Name != "time" || len(p.Terms) != 1 || e.operator != opLess && e.operator != opLessOrEqual {
		return time.Time{}, false
	}
	if e.left.operator != opValue || !e.left.value.isVariable() || e.right.operator != opValue {
		return time.Time{}, false
	}
	end, ok := e.right.value.AsDate()
	if e.operator == opLessOrEqual {
		return end.Add(time.Second), ok && end.Unix() < lastDate
	}
	return end, ok
}
