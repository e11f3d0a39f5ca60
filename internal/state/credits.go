package state

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
)

// ErrUnconfirmed is matched when a store has failed during a change of credits.
var ErrUnconfirmed = errors.New("the store has not confirmed it")

// A GrantID names one grant of credits.
type GrantID struct {
	ledger.Key
	Ref string
}

// GrantCredits is [meter.Meter.Grant] with an entry in the audit log and an event.
func (h *Handle) GrantCredits(ctx context.Context, id GrantID, units int64, expires time.Time, origin string) (added bool, err error) {
	h.checkQuotasOf(ctx, id.Key)
	// A caller that leaves must not part a change from its entry.
	added, err = h.Meter().Grant(context.WithoutCancel(ctx), id.Key, id.Ref, units, expires)
	detail := fmt.Sprintf("meter=%s ref=%q units=%d", id.Meter, id.Ref, units)
	if !expires.IsZero() {
		detail += " expires_at=" + expires.UTC().Format(time.RFC3339)
	}
	return added, h.onCredits(creditChange{audit.Credit, id}, detail, origin, added, err)
}

// WithdrawCredits is [meter.Meter.Withdraw] with an entry in the audit log and an event.
func (h *Handle) WithdrawCredits(ctx context.Context, id GrantID, origin string) (changed bool, err error) {
	changed, err = h.Meter().Withdraw(context.WithoutCancel(ctx), id.Key, id.Ref)
	detail := fmt.Sprintf("meter=%s ref=%q", id.Meter, id.Ref)
	return changed, h.onCredits(creditChange{audit.Withdraw, id}, detail, origin, changed, err)
}

// A creditChange is a grant or its withdrawal.
type creditChange struct {
	kind string
	GrantID
}

// onCredits takes the meter's answer. A change that the store has made without
// confirming it is reported when this node is asked for it again.
func (h *Handle) onCredits(change creditChange, detail, origin string, changed bool, err error) error {
	if refusesCredits(err) {
		return err
	}
	if err != nil {
		h.unconfirmed.add(change)
		return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
	}
	wasUnconfirmed := h.unconfirmed.take(change)
	if !changed && !wasUnconfirmed {
		return nil
	}
	h.audit.Record(audit.Entry{Kind: change.kind, License: change.License, Origin: origin, Detail: detail})
	event := creditsChanged{change.License, origin, time.Now()}
	h.hub.events.emit(event)
	h.notifier().Queue(event)
	return nil
}

func refusesCredits(err error) bool {
	for _, refusal := range []error{ledger.ErrOtherGrant, ledger.ErrTooManyGrants, ledger.ErrExpiredGrant, ledger.ErrNoGrant, meter.ErrOlderNodes} {
		if errors.Is(err, refusal) {
			return true
		}
	}
	return false
}

// maxUnconfirmed bounds the changes that are remembered through an outage.
const maxUnconfirmed = 10_000

// unconfirmedCredits has the changes that a store may or may not have made.
type unconfirmedCredits struct {
	mu      sync.Mutex
	changes map[creditChange]bool
}

func (u *unconfirmedCredits) add(change creditChange) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.changes == nil || len(u.changes) >= maxUnconfirmed {
		u.changes = map[creditChange]bool{}
	}
	u.changes[change] = true
}

func (u *unconfirmedCredits) take(change creditChange) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	found := u.changes[change]
	delete(u.changes, change)
	return found
}

// creditsChanged is a grant or a withdrawal that the vendor has asked of this node.
type creditsChanged struct {
	license, origin string
	at              time.Time
}

func (creditsChanged) Mark() store.Mark { return store.Mark{} }

func (e creditsChanged) Describe() (string, map[string]any) {
	return Changed, map[string]any{"license_id": e.license, "origin": e.origin, "at": e.at.UTC().Format(time.RFC3339), "changed": []string{"credits"}}
}
