package biscuit

import (
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
)

const (
	receiptLife = 5 * time.Minute
	skew        = 30 * time.Second
	// maxReceipts is how many of a request's receipts are read, counting from the last.
	maxReceipts = 32
)

// A receipt is a Biscuit of prior_event(operation, workflow, time) and
// receipt(format, root token's id, nonce), with the delegation chain.
type receipt struct {
	event capability.Fact
	name  cache.Digest
}

const receiptFormat = 1

// A keyRing derives the key of each period from the gateway's secret, so that
// every node with that secret has it, also after a restart. A key's id is the
// Unix time at which its period begins.
type keyRing struct {
	mu     sync.Mutex
	secret string
	keys   map[uint32]ed25519.PrivateKey
}

func (k *keyRing) get(secret []byte, id uint32) ed25519.PrivateKey {
	const most = 1024 // more than can be current
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.secret != string(secret) || len(k.keys) >= most {
		k.secret, k.keys = string(secret), map[uint32]ed25519.PrivateKey{}
	}
	if k.keys[id] == nil {
		seed, _ := hkdf.Key(sha256.New, secret, nil, fmt.Sprint("tollgate receipt 1 ", id), ed25519.SeedSize) // fails only for a length
		k.keys[id] = ed25519.NewKeyFromSeed(seed)
	}
	return k.keys[id]
}

func (g *grant) mint(now time.Time) (string, error) {
	s := g.source
	id := uint32(now.Unix() - now.Unix()%int64(s.config.Rotation.Seconds()))
	facts := append([]capability.Fact{
		fact("prior_event", capability.String(strings.ToValidUTF8(g.operation(), "\ufffd")), capability.String(g.workflow), capability.Integer(now.Unix())),
		fact("receipt", capability.Integer(receiptFormat), capability.String(g.token.ID), capability.String(rand.Text())),
	}, g.chain...)
	return capability.MintReceipt(s.keys.get(g.host.Secret(), id), id, facts)
}

// readReceipts returns the receipts that count, and notes why others do not.
func (g *grant) readReceipts(ctx context.Context, now time.Time) (all []receipt, err error) {
	if !g.source.config.Receipts {
		return nil, nil
	}
	texts := list(g.tokens.Header["X-Vac-Receipt"])
	g.unreadReceipts = len(texts) > maxReceipts
	for _, text := range texts[max(0, len(texts)-maxReceipts):] {
		r, err := g.readReceipt(text, now)
		switch {
		case err != nil:
			return nil, err
		case r == nil:
			g.staleReceipts = true
		case !slices.ContainsFunc(all, func(other receipt) bool { return other.name == r.name }):
			all = append(all, *r)
		}
	}
	if g.source.config.SingleUse && all != nil {
		all, err = g.unused(ctx, all)
	}
	return all, err
}

const foreignReceipt = "Receipt verification failed: a receipt is not this service's, or is another token's; send only those that it gave you"

// readReceipt returns nil for a receipt that is too old.
func (g *grant) readReceipt(text string, now time.Time) (*receipt, error) {
	s, oldest := g.source, now.Add(-receiptLife-skew).Unix()
	retired := false
	facts, err := capability.ReadReceipt(text, func(id uint32) ed25519.PublicKey {
		retired = int64(id)+int64(s.config.Rotation.Seconds()) < oldest
		if retired || int64(id) > now.Add(skew).Unix() {
			return nil
		}
		return s.keys.get(g.host.Secret(), id).Public().(ed25519.PublicKey)
	})
	if retired {
		return nil, nil
	}
	if err != nil || len(facts) < 2 || len(facts[0].Terms) != 3 || len(facts[1].Terms) != 3 ||
		facts[1].Terms[0] != capability.Integer(receiptFormat) || facts[1].Terms[1] != capability.String(g.token.ID) {
		return nil, denial.New(denial.PolicyViolation, foreignReceipt)
	}
	event := facts[0]
	workflow, _ := event.Terms[1].AsString()
	switch at, _ := event.Terms[2].AsInteger(); {
	case at < oldest:
		return nil, nil
	case at > now.Add(skew).Unix():
		return nil, denial.New(denial.PolicyViolation, "Receipt verification failed: it is dated in the future; try again shortly")
	case !strings.EqualFold(workflow, g.workflow):
		return nil, denial.New(denial.CorrelationMismatch, "Correlation ID mismatch: a receipt is from another workflow; send the X-Correlation-ID that it was given for")
	}
	event.Terms[1] = capability.String(g.workflow) // as correlation_id spells it
	nonce, _ := facts[1].Terms[2].AsString()
	return &receipt{event, cache.Sum(issuer.Scope("receipt", nonce))}, nil
}

func (g *grant) unused(ctx context.Context, all []receipt) (left []receipt, err error) {
	names := make([]cache.Digest, len(all))
	for i, r := range all {
		names[i] = r.name
	}
	used, err := g.host.Locks().Locked(ctx, names)
	if err != nil {
		return nil, denial.Unavailable("the receipts cannot be checked at the moment", err)
	}
	for i, r := range all {
		if !used[i] || slices.Contains(g.tokens.Held, r.name) {
			left = append(left, r)
		}
	}
	return left, nil
}
