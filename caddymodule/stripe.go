package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// Stripe turns subscriptions and purchases into licenses of the block's registry.
type Stripe struct {
	// A restricted or secret key. Give it as {env.NAME} or {file.PATH}. Required.
	APIKey string `json:"api_key"`

	// Where Stripe posts its events. Without it, a change takes effect with the next comparison.
	WebhookPath string `json:"webhook_path,omitempty"`

	// The endpoint's signing secret, which starts with "whsec_". A delivery needs any one of them.
	WebhookSecrets []string `json:"webhook_secrets,omitempty"`

	// The prices that give a license: for as long as it is subscribed to, or for good.
	Prices []StripePrice `json:"prices,omitempty"`

	// The prices that give credits.
	Credits []StripeCredits `json:"credits,omitempty"`

	// The usage-based prices that are added to a subscription when it gets a plan.
	Metered []StripeMetered `json:"metered,omitempty"`

	// A Payment Link for credits, which the account page offers.
	CreditsLink string `json:"credits_link,omitempty"`

	// The meters in Stripe that get the subscribers' usage on this block's meter.
	Reports []StripeReport `json:"reports,omitempty"`

	// How often new usage is sent, from 100ms to 15m. Default: 30s.
	ReportInterval caddy.Duration `json:"report_interval,omitempty"`

	// How long a subscription is served after a failed payment. Default: 7d.
	Grace *caddy.Duration `json:"grace,omitempty"`

	// How often all subscriptions are compared with Stripe. Default: 15m.
	Reconcile caddy.Duration `json:"reconcile,omitempty"`

	// The product of the licenses. Default: the registry's, if it has just one.
	Product string `json:"product,omitempty"`

	// Where Stripe's API is. Default: "https://api.stripe.com".
	URL string `json:"url,omitempty"`
}

// A StripePrice is a price that gives a license.
type StripePrice struct {
	// Its id or its lookup key.
	Price string `json:"price"`

	Entitlements []string `json:"entitlements,omitempty"`
}

// StripeCredits is a price that gives credits.
type StripeCredits struct {
	// Its id or its lookup key.
	Price string `json:"price"`

	// The credits for a quantity of one.
	Units int64 `json:"units"`
}

// StripeMetered is a usage-based price that comes with a plan.
type StripeMetered struct {
	// The plan's price, as Prices has it.
	Plan string `json:"plan"`

	// The id of the usage-based price.
	Price string `json:"price"`
}

func (h *Handler) parseStripe(d *caddyfile.Dispenser) error {
	s := new(Stripe)
	h.Stripe = s
	return syntax.Block(d, "stripe",
		syntax.Text("api_key <secret>", &s.APIKey).Needed(),
		syntax.Args("webhook <path> <secret>...", 2, -1, func(args []string) error {
			s.WebhookPath, s.WebhookSecrets = args[0], args[1:]
			return checkWebhookPath(s.WebhookPath)
		}),
		syntax.Args("price <price id or lookup key> [<entitlement>...]", 1, -1, func(args []string) error {
			s.Prices = append(s.Prices, StripePrice{args[0], args[1:]})
			_, err := s.catalog()
			return err
		}).Repeated(),
		syntax.Args("credits <price id or lookup key> <units>", 2, 2, s.parseCredits).Repeated(),
		syntax.Args("metered <a plan's price> <usage-based price id>", 2, 2, func(args []string) error {
			s.Metered = append(s.Metered, StripeMetered{args[0], args[1]})
			return nil
		}).Repeated(),
		syntax.Text("credits_link <url>", &s.CreditsLink),
		syntax.Args("report usage|overage <event name>", 2, 2, s.parseReport).Repeated(),
		syntax.Span("report_interval", &s.ReportInterval),
		syntax.Args("grace <duration>", 1, 1, s.parseGrace),
		syntax.Span("reconcile", &s.Reconcile),
		syntax.Text("product <name>", &s.Product),
		syntax.Text("url <base>", &s.URL),
	)
}

func (s *Stripe) parseCredits(args []string) error {
	units, err := customers.ParseUnits(args[1])
	if err != nil {
		return err
	}
	s.Credits = append(s.Credits, StripeCredits{args[0], units})
	_, err = s.catalog()
	return err
}

func (s *Stripe) parseGrace(args []string) (err error) {
	s.Grace = new(caddy.Duration)
	if span, err := caddy.ParseDuration(args[0]); err == nil && span == 0 {
		return nil
	}
	*s.Grace, err = syntax.ParseSpan(args[0])
	return err
}

func (s *Stripe) catalog() (stripe.Catalog, error) {
	catalog := stripe.Catalog{Entitlements: map[string][]string{}, Credits: map[string]int64{}}
	for _, p := range s.Prices {
		_, again := catalog.Entitlements[p.Price]
		if err := cmp.Or(checkPrice(p.Price, again), checkPriceEntitlements(p.Entitlements)); err != nil {
			return catalog, err
		}
		catalog.Entitlements[p.Price] = p.Entitlements
	}
	for _, c := range s.Credits {
		if err := checkPrice(c.Price, catalog.Credits[c.Price] != 0); err != nil {
			return catalog, err
		}
		if c.Units < 1 || c.Units > ledger.MaxGrantUnits {
			return catalog, errors.New("a price gives from 1 to 10^15 credits")
		}
		catalog.Credits[c.Price] = c.Units
	}
	return catalog, nil
}

// meteredPrices is for a block whose plans are in catalog.
func (s *Stripe) meteredPrices(catalog stripe.Catalog) (map[string][]string, error) {
	byPlan := map[string][]string{}
	for _, m := range s.Metered {
		if _, sold := catalog.Entitlements[m.Plan]; !sold {
			return nil, errors.New("name the plan first, as its `price` line does")
		}
		if err := checkPrice(m.Price, slices.Contains(byPlan[m.Plan], m.Price)); err != nil {
			return nil, err
		}
		if !strings.HasPrefix(m.Price, "price_") {
			return nil, errors.New("give the usage-based price by its id, which starts with price_")
		}
		byPlan[m.Plan] = append(byPlan[m.Plan], m.Price)
	}
	return byPlan, nil
}

// checkPrice quotes no name that may be a misplaced secret.
func checkPrice(name string, again bool) error {
	switch kind, _, _ := strings.Cut(name, "_"); {
	case name == "" || len(name) > record.MaxName || kind == "whsec" || stripeapi.IsKey(name):
		return errors.New("want a price's id, which starts with price_, or its lookup key")
	case stripeapi.IsProductID(name):
		return fmt.Errorf("%s is the id of a product; give the id of its price, which starts with price_, or that price's lookup key", name)
	case again:
		return fmt.Errorf("%s is given twice; keep one line", name)
	}
	return nil
}

func checkPriceEntitlements(codes []string) error {
	if len(codes) == 0 {
		return nil
	}
	return cmp.Or(checkEntitlements(codes...), record.CheckEntitlements(codes))
}

// expanded returns a copy with its placeholders filled in.
func (s Stripe) expanded() (*Stripe, error) {
	s.WebhookSecrets, s.Prices, s.Credits = slices.Clone(s.WebhookSecrets), slices.Clone(s.Prices), slices.Clone(s.Credits)
	fields := []field{{"api_key", &s.APIKey}, {"credits_link", &s.CreditsLink}, {"product", &s.Product}, {"url", &s.URL}}
	for i := range s.WebhookSecrets {
		fields = append(fields, field{"webhook", &s.WebhookSecrets[i]})
	}
	for i := range s.Prices {
		fields = append(fields, field{"price", &s.Prices[i].Price})
	}
	for i := range s.Credits {
		fields = append(fields, field{"credits", &s.Credits[i].Price})
	}
	s.Metered = slices.Clone(s.Metered)
	for i := range s.Metered {
		fields = append(fields, field{"metered", &s.Metered[i].Plan}, field{"metered", &s.Metered[i].Price})
	}
	err := expandAll(fields...)
	return &s, err
}

// A stripeBlock is one product's. Caddy provisions a block once for each server that has it.
type stripeBlock struct {
	options *Stripe
	meter   string
	service *stripe.Service
}

func (h *Handler) provisionStripe(caddy.Context) error {
	if h.Stripe == nil {
		return nil
	}
	if err := h.addStripe(); err != nil {
		return fmt.Errorf("stripe: %w", err)
	}
	return nil
}

func (h *Handler) addStripe() error {
	s, err := h.Stripe.expanded()
	if err != nil {
		return err
	}
	if s.Product, err = h.stripeProduct(s.Product); err != nil {
		return err
	}
	product, _ := keysat.ProductID(s.Product) // checked above
	block, known := h.app.stripes[product]
	switch {
	case !known:
		block = stripeBlock{options: s, meter: h.gate.Meter}
		if block.service, err = h.newStripe(s); err != nil {
			return err
		}
		h.app.stripes[product] = block
	case !reflect.DeepEqual(block.options, s) || block.meter != h.gate.Meter:
		return fmt.Errorf("another block sells %s with other options or another meter; keep one, since its licenses work in every block with that registry", s.Product)
	}
	h.billing = block.service
	if s.WebhookPath == "" {
		return nil
	}
	return h.serveWebhook(s.WebhookPath, block.service)
}

func (h *Handler) stripeProduct(named string) (string, error) {
	var products []string
	registries, takesAny := 0, false
	for _, scope := range h.gate.Scopes {
		if scope.Source == record.Registry {
			registries++
			takesAny = takesAny || scope.Products == nil
			products = append(products, scope.Products...)
		}
	}
	switch {
	case registries == 0:
		return "", errors.New("its licenses need a registry; add `registry { product <name> }` to the license block")
	case named == "" && (takesAny || len(products) != 1):
		return "", errors.New("the registry accepts several products; add `product <name>` for the one that is sold")
	case named == "":
		return products[0], nil
	}
	id, err := keysat.ProductID(named)
	if err != nil {
		return "", fmt.Errorf("product: %w", err)
	}
	for _, product := range products {
		if other, _ := keysat.ProductID(product); other == id {
			return product, nil
		}
	}
	if !takesAny {
		return "", fmt.Errorf("product: the registry accepts only %s", strings.Join(products, ", "))
	}
	return named, nil
}

func (h *Handler) newStripe(s *Stripe) (_ *stripe.Service, err error) {
	app := h.app
	config := stripe.Config{
		WebhookSecrets: s.WebhookSecrets, Product: s.Product, Meter: h.gate.Meter,
		Grace: stripe.DefaultGrace, Reconcile: cmp.Or(time.Duration(s.Reconcile), stripe.DefaultReconcile),
		Hub: app.hub, Gates: func() []*gate.Gate { return app.gates }, Log: h.gate.Log.Named("stripe"),
	}
	if s.Grace != nil {
		config.Grace = time.Duration(*s.Grace)
	}
	if err := s.check(config); err != nil {
		return nil, err
	}
	if config.Client, err = stripeapi.New(s.URL, s.APIKey); err != nil {
		return nil, err
	}
	if config.Catalog, err = s.catalog(); err != nil {
		return nil, err
	}
	if config.Catalog.Metered, err = s.meteredPrices(config.Catalog); err != nil {
		return nil, fmt.Errorf("metered: %w", err)
	}
	if s.CreditsLink != "" {
		link, err := url.Parse(s.CreditsLink)
		if err != nil || link.Scheme != "https" && link.Scheme != "http" || link.Host == "" {
			return nil, errors.New("credits_link: want a Payment Link, such as https://buy.stripe.com/abc")
		}
		config.CreditsLink = link
	}
	h.warnOfStripe(s)
	return app.addBiller(s, config)
}

func (s *Stripe) check(config stripe.Config) error {
	switch {
	case len(s.Prices) == 0 && len(s.Credits) == 0:
		return errors.New("nothing would be sold; add a `price` or a `credits` line")
	case s.CreditsLink != "" && len(s.Credits) == 0:
		return errors.New("credits_link: no price gives credits; add a `credits` line")
	case config.Grace < 0:
		return errors.New("grace cannot be negative")
	case config.Reconcile < time.Second:
		return errors.New("reconcile: want at least a second")
	case (s.WebhookPath == "") != (len(s.WebhookSecrets) == 0):
		return errors.New("webhook: give both a path and a secret")
	}
	for _, secret := range s.WebhookSecrets {
		if !strings.HasPrefix(secret, "whsec_") || secret == "whsec_" {
			return errors.New("webhook: want the endpoint's signing secret, which starts with whsec_")
		}
	}
	return nil
}

func (h *Handler) warnOfStripe(s *Stripe) {
	if s.WebhookPath == "" {
		h.app.warn("a stripe block has no webhook, so a change of plan or a failed payment takes effect only with the next comparison")
	}
	if len(s.Reports) > 0 && len(s.Metered) == 0 {
		h.app.warn("a stripe block has `report` but no `metered`, so usage is invoiced only for subscriptions that have a usage-based price already")
	}
	if h.AccountPage == nil {
		h.app.warn("a license block has stripe but no account_page, so a buyer gets a key only from you")
	} else if h.app.SMTP == nil {
		h.app.warn("there is no smtp, so a customer whose sign-in has ended must ask you for a link to get to the account page, also to fix a failed payment")
	}
	if s.URL != "" && inTheClear(s.URL) {
		h.app.warn("a stripe block's url is not https, so its api_key crosses the network in the clear")
	}
	for _, p := range s.Prices {
		h.app.checkNames("price", p.Price)
		h.app.checkNames("price", p.Entitlements...)
	}
	for _, c := range s.Credits {
		h.app.checkNames("credits", c.Price)
	}
}
