package integration

import (
	"errors"
	"flag"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest/year"
)

var yearSeed = flag.Uint64("year.seed", 1, "the seed of TestStripeYear")

// TestStripeYear plays a year that ends today. The program's clock cannot be
// moved, so it finds each grace over at once, and serves usage only on the last day.
func TestStripeYear(t *testing.T) {
	t.Parallel()
	y := year.New(t, *yearSeed, time.Now().Add(-year.Length))
	lines := []string{ownKeys, "cost /free/* 0"}
	for quota := range strings.SplitSeq(year.Quota, ",") {
		lines = append(lines, "quota "+quota)
	}
	for _, feature := range year.Features {
		lines = append(lines, "require /free/"+feature+" "+feature)
	}
	lines = append(lines, "stripe {", "url "+y.Stripe.URL, "api_key {env.STRIPE_KEY}", "webhook /stripe "+stripetest.Secret,
		"grace "+year.Grace.String(), "report usage "+year.Event, "report_interval 100ms")
	for price, entitlements := range year.Entitlements {
		lines = append(lines, "price "+price+" "+strings.Join(entitlements, " "))
	}
	for price, units := range year.Credits {
		lines = append(lines, fmt.Sprint("credits ", price, " ", units))
	}
	s := setup{license: strings.Join(append(lines, "}"), "\n")}
	g := prepare(t, s)
	g.env = []string{"STRIPE_KEY=" + y.Stripe.Key}
	g.run()
	y.Run(stripetest.Endpoint{URL: "http://" + g.address + "/stripe"}, yearNode{g, s})
	g.keepsSecret(y.Stripe.Key, "cs_live_a1")
}

// A yearNode implements [year.Node].
type yearNode struct {
	g     *gateway
	setup setup
}

func (n yearNode) Call(name string, body []byte) ([]byte, error) {
	r := vendor{n.g}.call(name, string(body[1:len(body)-1]))
	if r.status != http.StatusOK {
		return nil, errors.New(r.body)
	}
	return []byte(r.body), nil
}

func (n yearNode) Get(path, key string) string {
	r := n.g.get(path, key)
	if r.Error.Code == "" {
		r.is(http.StatusOK)
	}
	return r.Error.Code
}

// Reconcile reloads, since each configuration begins with a comparison.
func (n yearNode) Reconcile() { n.g.reload(n.setup) }

// Restart gives the gateway no chance to finish what it is doing.
func (n yearNode) Restart() {
	n.g.kill()
	n.g.run()
}
