package vac

import (
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/capability"
	"github.com/tollgate-gateway/tollgate/internal/denial"
)

const (
	// skew is how far the clocks of two nodes may differ.
	skew        = 30 * time.Second
	receiptLife = 5*time.Minute + skew
	// maxReceipts is how many of a request's receipts are read. Clients resend
	// all that they ever got, so the earlier ones are skipped.
	maxReceipts = 32
	// receiptVersion is the first term of a receipt's "receipt" fact.
	receiptVersion = 1
)

// A receipt is one whose signature holds. It is shared between requests.
type receipt struct {
	// fact is prior_event(event, correlation, minted).
	fact        capability.Fact
	correlation string
	minted      time.Time
	// root is the license id that it was given to, and nonce tells it from all others.
	root, nonce string
	size        int64
}

func (r *receipt) Size() int64 { return r.size }

func badReceipt(detail string) error {
	return denial.New(denial.PolicyViolation, "Receipt verification failed: "+detail)
}

// mint returns the receipt for a request that has succeeded.
func (g *grant) mint(now time.Time) (string, error) {
	// Where the upstream may have done one of several things, the receipt
	// vouches only for what was sent.
	op := g.operations[0]
	if slices.ContainsFunc(g.operations, func(other operation) bool { return other.method != op.method }) {
		return "", nil
	}
	if len(g.operations) > 1 {
		op.path = g.sentPath
	}
	s, token := g.source, g.bearer.token
	facts := []capability.Fact{
		{Name: "prior_event", Terms: []capability.Term{capability.String(op.method + " " + op.path), capability.String(g.correlation), capability.Integer(now.Unix())}},
		{Name: "receipt", Terms: []capability.Term{capability.Integer(receiptVersion), capability.String(token.ID), capability.String(rand.Text())}},
	}
	for _, f := range g.facts {
		if f.Name == "delegation_chain" {
			facts = append(facts, f)
		}
	}
	if depth := max(int64(token.Depth), int64(token.DeclaredDepth)); depth > 0 {
		facts = append(facts, capability.Fact{Name: "depth", Terms: []capability.Term{capability.Integer(depth)}})
	}
	id := keyID(now, s.config.Rotation)
	return capability.MintReceipt(s.keys.key(s.host.Secret(), id), id, facts)
}

func (g *grant) readReceipts() error {
	if !g.source.config.Receipts {
		return nil
	}
	for _, text := range list(g.call.Exchange.Header[receiptHeader], maxReceipts) {
		r, err := g.source.openReceipt(text, g.admitted)
		switch {
		case err != nil:
			return err
		case r == nil || g.admitted.Unix() > r.minted.Add(receiptLife).Unix():
			g.stale = true
		case r.minted.After(g.admitted.Add(skew)):
			return badReceipt("it is dated in the future; the vendor's gateways disagree on the time")
		case r.root != g.bearer.token.ID:
			return badReceipt("it was given to another token; send only this token's receipts")
		case r.correlation != g.correlation:
			return denial.New(denial.CorrelationMismatch, "Correlation ID mismatch: a receipt is from another workflow; send it with the X-Correlation-ID that earned it")
		case !slices.ContainsFunc(g.receipts, func(other *receipt) bool { return other.nonce == r.nonce }):
			g.receipts = append(g.receipts, r)
		}
	}
	return nil
}

// openReceipt returns nil for a receipt whose key is too old to have signed a live one.
func (s *Source) openReceipt(text string, now time.Time) (*receipt, error) {
	secret := s.host.Secret()
	name := cache.Sum(text).In(cache.Sum("receipts under " + string(secret)))
	if r, ok := s.memory.Strangers.Get(name).(*receipt); ok {
		return r, nil
	}
	retired := false
	facts, err := capability.ReadReceipt(text, func(id uint32) ed25519.PublicKey {
		began := time.Unix(int64(id), 0)
		if retired = now.Sub(began) > max(s.config.Rotation, DefaultRotation)+receiptLife+time.Second; retired {
			return nil
		}
		return s.keys.key(secret, id).Public().(ed25519.PublicKey)
	})
	switch {
	case retired:
		return nil, nil
	case err != nil:
		return nil, badReceipt("it is damaged, or was not signed by this service; send it as you got it")
	}
	r, err := parseReceipt(facts)
	if err != nil {
		return nil, err
	}
	// Receipts are many and short-lived, so they must not push tokens out.
	r.size = 256 + int64(len(text))
	s.memory.Strangers.Set(name, r, receiptLife)
	return r, nil
}

func parseReceipt(facts []capability.Fact) (*receipt, error) {
	r := new(receipt)
	for _, f := range facts {
		if len(f.Terms) != 3 && f.Name != "receipt" || len(f.Terms) == 0 {
			continue
		}
		switch f.Name {
		case "prior_event":
			correlation, _ := f.Terms[1].AsString()
			minted, _ := f.Terms[2].AsInteger()
			r.fact, r.correlation, r.minted = f, correlation, time.Unix(minted, 0)
		case "receipt":
			if version, _ := f.Terms[0].AsInteger(); version != receiptVersion || len(f.Terms) != 3 {
				return nil, badReceipt(fmt.Sprintf("it has format %d, and this gateway reads %d; ask the vendor to upgrade it", version, receiptVersion))
			}
			r.root, _ = f.Terms[1].AsString()
			r.nonce, _ = f.Terms[2].AsString()
		}
	}
	if r.correlation == "" || r.nonce == "" {
		return nil, badReceipt("it has no usable prior_event")
	}
	return r, nil
}
