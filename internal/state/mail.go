package state

import (
	"fmt"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// The events that are for mail only. No webhook gets them, and nor does Caddy.
const (
	Purchased     = "license_purchased"
	LinkRequested = "license_link_requested"
)

// A Mailer is the [Notifier] of a configuration that has `smtp`.
type Mailer interface {
	Notifier
	// Mails reports whether the operator has chosen the mail of that event.
	Mails(event string) bool
	// RequestLinks is [Handle.MailLinks].
	RequestLinks(address string)
}

// mailerOf returns nil if the event is not mailed.
func (h *Handle) mailerOf(event string) Mailer {
	if m, ok := h.notifier().(Mailer); ok && m.Mails(event) {
		return m
	}
	return nil
}

// HasMail reports whether customers can ask for links with [Handle.MailLinks].
func (h *Handle) HasMail() bool { return h.mailerOf(LinkRequested) != nil }

// MailLinks mails a link to the account page for the licenses that have that address,
// in the background and within limits. It does no I/O, so its time tells nothing of the address.
func (h *Handle) MailLinks(address string) {
	if m := h.mailerOf(LinkRequested); m != nil {
		m.RequestLinks(address)
	}
}

// MailPurchase queues the mail that follows a purchase, once for a license in a store or
// a fleet. It does nothing if that mail is not configured, so it needs no [Handle.HasMail].
// After an error, call it again.
func (h *Handle) MailPurchase(licenseID string) error {
	m := h.mailerOf(Purchased)
	if m == nil {
		return nil
	}
	e := purchaseEvent(licenseID)
	locks, name := h.Locks(), cache.Sum(e.lockName())
	taken, err := locks.Locked(h.jobs.ctx, []cache.Digest{name})
	if err != nil || taken[0] {
		return err
	}
	// The lock comes after the queuing, so that a crash in between loses nothing.
	if err := m.TryQueue(e); err != nil {
		return err
	}
	_, err = locks.TryLock(h.jobs.ctx, name, e.lockFor())
	return err
}

// A purchaseEvent is the id of a license that has been bought.
type purchaseEvent string

func (e purchaseEvent) Describe() (string, map[string]any) {
	return Purchased, map[string]any{"license_id": string(e)}
}

func (e purchaseEvent) Mark() store.Mark     { return markUntilLocked(e) }
func (e purchaseEvent) lockName() string     { return fmt.Sprintf("mailed1 the purchase of %q", string(e)) }
func (purchaseEvent) lockFor() time.Duration { return 0 }
