package stripe

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// Collection has each product's cursor, and when each `metered` line was first seen.
const Collection = "stripe"

// valueFormat is the first byte of each of its values. JSON follows.
const valueFormat = 1

// A cursor says how far Stripe's events have been replayed. Without it all are, which grants what the ledger lacks.
type cursor struct {
	// Scope is a hash of the account and the prices' names. Under others, all events are replayed.
	Scope string `json:"scope"`
	// Created is that of the latest event, by Stripe's clock.
	Created int64 `json:"created"`

	in     store.Collection
	key    string
	stored []byte
}

func (s *Service) readCursor(ctx context.Context, h *state.Handle) (c *cursor, err error) {
	c = &cursor{in: h.Backend().Collection(Collection), key: "events/" + s.productID}
	if c.stored, err = c.in.Get(ctx, c.key); err != nil {
		return nil, err
	}
	if err := c.decode(); err != nil {
		return nil, err
	}
	catalog := s.config.Catalog
	sum := cache.Sum(strings.Join(slices.Concat(
		[]string{s.client.Account()}, slices.Sorted(maps.Keys(catalog.Entitlements)), []string{""}, slices.Sorted(maps.Keys(catalog.Credits)),
	), "\n"))
	if scope := hex.EncodeToString(sum[:16]); scope != c.Scope {
		c.Scope, c.Created = scope, 0
	}
	return c, nil
}

// decode takes a damaged cursor for none.
func (c *cursor) decode() error {
	switch {
	case len(c.stored) == 0:
	case c.stored[0] > valueFormat:
		return fmt.Errorf("a newer release has stored how far Stripe's events are read (format %d; this one reads %d); upgrade Tollgate", c.stored[0], valueFormat)
	case json.Unmarshal(c.stored[1:], c) != nil:
		c.Scope, c.Created = "", 0
	}
	return nil
}

// advance gives way to another node that has moved the cursor meanwhile.
func (c *cursor) advance(ctx context.Context, created int64) error {
	if created <= c.Created {
		return nil
	}
	c.Created = created
	text, _ := json.Marshal(c) // a text and a number cannot fail
	_, err := c.in.CompareAndSwap(ctx, store.Swap{Key: c.key, Old: c.stored, New: append([]byte{valueFormat}, text...)})
	return err
}
