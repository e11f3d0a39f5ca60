// Package stripe turns a vendor's subscriptions and purchases into registry licenses
// and credits. Start from [New].
//
// A webhook, a buyer's return from Checkout and a periodic comparison each only name a
// subject, such as a subscription. Syncing fetches it under a lock, and makes the license
// agree with it. Ids of licenses and refs of grants follow from Stripe's, so a sync can be
// repeated at any time, on any node.
//
// Requests read only the record, and a license is held only after a fetch has
// succeeded. So no request waits for Stripe, and an outage ends no license.
//
// Below this package, stripeapi makes the calls, report sends usage back, and
// stripetest stands in for Stripe in tests.
package stripe

import (
	"context"
	"crypto/sha256"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/issuer/webhook"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// Origin names Stripe in the audit log and in events.
const Origin = "stripe"

// The defaults of a [Config].
const (
	DefaultGrace     = 7 * 24 * time.Hour
	DefaultReconcile = 15 * time.Minute
)

// Config is what a `stripe` block says.
type Config struct {
	Client *stripeapi.Client
	// WebhookSecrets are those that a delivery may be signed with.
	WebhookSecrets []string
	// Product is the registry's, and Meter the one that credits go to.
	Product, Meter string
	Catalog        Catalog
	// Grace is how long a subscription is served after a failed payment.
	Grace time.Duration
	// Reconcile is how often all is compared with Stripe.
	Reconcile time.Duration
	// CreditsLink is a Payment Link for credits, or nil.
	CreditsLink *url.URL
	// OtherEvent, if set, is given each genuine event that is about no license.
	OtherEvent func(context.Context, *state.Handle, *stripeapi.Event) error

	Hub *state.Hub
	// Gates returns every license block, once all are provisioned.
	Gates func() []*gate.Gate
	Log   *zap.Logger
	// Now defaults to [time.Now].
	Now func() time.Time
}

// A Service is the webhook's handler, and a [state.Biller].
type Service struct {
	config       Config
	client       *stripeapi.Client
	productID    string
	endpoint     webhook.Endpoint
	schedule     schedule
	started      time.Time
	meteredSince atomic.Pointer[map[string]stripeapi.Time]
	// ignored has the ids of the prices that have been logged as not configured.
	ignored sync.Map

	reconciling sync.Mutex
	// replayed has the ids of the events that the latest comparison has seen through.
	replayed map[string]bool
	// modeChecked is set once the licenses from test mode are known to fit the key.
	modeChecked bool

	mu           sync.Mutex
	reconciled   time.Time
	lastEvent    time.Time
	reconcileErr error
}

// New does no I/O. config.Product must be a valid name.
func New(config Config) *Service {
	if config.Now == nil {
		config.Now = time.Now
	}
	s := &Service{config: config, client: config.Client, productID: productID(config.Product), started: config.Now()}
	s.endpoint.Read = s.readDelivery
	s.endpoint.Log = config.Log
	s.schedule.wake = make(chan struct{}, 1)
	return s
}

// productID is the same for all spellings of a product.
func productID(product string) string {
	id, _ := keysat.ProductID(product) // the nil id fits no other
	return id.String()
}

// LicenseID returns the id of the license that is made for a subscription or a Checkout, or for a customer's credits.
func (s *Service) LicenseID(stripeID string) string {
	return uuid.NewHash(sha256.New(), uuid.Nil, []byte("tollgate stripe 1 "+s.productID+" "+stripeID), 4).String()
}

func (s *Service) customers(h *state.Handle) customers.Service {
	return customers.Service{Handle: h, Gates: s.config.Gates(), Origin: Origin, ExactIDs: true}
}

// Portal returns an address that admits its holder to a customer's billing portal.
func (s *Service) Portal(ctx context.Context, customer, returnURL string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, visitTimeout)
	defer cancel()
	return s.client.Portal(ctx, customer, returnURL)
}

// CreditsLink returns where to buy credits for a license, or "".
func (s *Service) CreditsLink(licenseID string) string {
	if s.config.CreditsLink == nil {
		return ""
	}
	link := *s.config.CreditsLink
	query := link.Query()
	query.Set("client_reference_id", licenseID)
	link.RawQuery = query.Encode()
	return link.String()
}

// Status implements [state.Biller].
func (s *Service) Status() state.BillingStatus {
	failing, err := s.schedule.failing()
	s.mu.Lock()
	defer s.mu.Unlock()
	status := state.BillingStatus{Product: s.config.Product, Mode: modeName(s.client.Live()), Reconciled: s.reconciled, LastEvent: s.lastEvent, Failing: failing}
	if s.reconcileErr != nil {
		err = s.reconcileErr
	}
	if err != nil {
		status.LastError = err.Error()
	}
	return status
}

func modeName(live bool) string {
	if live {
		return "live"
	}
	return "test"
}
