package account

import (
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/peers"
)

// Limits bounds what visitors can make the gateway do. One should serve all the
// pages of a process, so that a reload renews no allowance.
type Limits struct {
	// checkouts is for ids that anyone may have made up, each of which costs calls to
	// Stripe. pending is for those that Stripe has confirmed, which no flood may crowd out.
	checkouts, pending *clientLimit
	mail               *clientLimit
	// These go by license.
	views, changes *peers.Limiter
	warnings       *peers.Limiter
}

// NewLimits returns limits of which nothing is used.
func NewLimits() *Limits {
	return &Limits{
		checkouts: newClientLimit(20, time.Minute, peers.NewLimiter(100, 40*time.Second)),
		pending:   newClientLimit(20, time.Minute, peers.NewLimiter(40, 40*time.Second)),
		mail:      newClientLimit(5, 10*time.Minute, nil), // the mailer has a limit on all
		views:     peers.NewLimiter(60, time.Minute),
		changes:   peers.NewLimiter(30, 5*time.Minute),
		warnings:  peers.NewLimiter(5, time.Minute),
	}
}

// A clientLimit has an allowance for each client, a larger one for each wider
// network, and one for all. What an inner one refuses takes nothing from an outer,
// so one client cannot use up what the others need.
type clientLimit struct{ client, network, all *peers.Limiter }

// newClientLimit takes nil for no limit on all.
func newClientLimit(burst int, refill time.Duration, all *peers.Limiter) *clientLimit {
	return &clientLimit{peers.NewLimiter(burst, refill), peers.NewLimiter(2*burst, refill), all}
}

// wideNetwork is the IPv6 prefix that one site is commonly given.
const wideNetwork = 48

func (l *clientLimit) allow(address string, now time.Time) bool {
	client := peers.Network(address)
	if !l.client.Allow(client.String(), now) {
		return false
	}
	if client.Addr().Is6() {
		network, _ := client.Addr().Prefix(wideNetwork) // fails only past 128 bits
		if !l.network.Allow(network.String(), now) {
			return false
		}
	}
	return l.all == nil || l.all.Allow("", now)
}
