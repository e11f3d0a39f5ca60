package online_test

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	otherProduct = "0b7c7a52-3f0e-4c58-9d0a-6f1e2d3c4b5a"
	foreignToken = "may not read a product"
)

// useProductToken accepts products with a token for only the server's own.
func (r *rig) useProductToken(products ...string) {
	r.account.Products, r.account.Token = products, r.srv.ProductToken(r.srv.Product)
	r.restart()
}

// hideLicenses has the server answer the token's calls as it does for a license that it cannot find.
type hideLicenses struct{ *rig }

var licenseInPath = regexp.MustCompile(`/licenses/[^/]+/entitlements`)

func (h hideLicenses) RoundTrip(req *http.Request) (*http.Response, error) {
	if path := licenseInPath.FindString(req.URL.Path); path != "" {
		h.srv.Update("hidden", func(l *license) { l.ID = "moved" })
		defer h.srv.Update("hidden", func(l *license) { l.ID = strings.Split(path, "/")[2] })
	}
	return h.srv.RoundTrip(req)
}

func TestTokenOfOneAmongSeveralProducts(t *testing.T) {
	for name, products := range map[string]func(*rig) []string{
		"two products": func(r *rig) []string { return []string{r.srv.Product, otherProduct} },
		"any product":  func(*rig) []string { return nil },
	} {
		run(t, name, func(r *rig) {
			r.useProductToken(products(r)...)
			own := r.customer("PRO", "EXTRA")
			other := r.srv.Add(license{Product: otherProduct, Entitlements: []string{"PRO", "EXTRA"}}).Key
			r.expect(nil, other, "PRO")
			r.expect(nil, other, "EXTRA")
			r.expect(errLacks, other, "GOLD")
			r.expect(errLacks, r.srv.Add(license{Product: otherProduct}).Key, "PRO")
			if calls := r.srv.Calls(); calls.Lists != 1 || calls.Total != calls.Validations+2 {
				r.Errorf("got %+v, want one list and one refusal of the token", calls)
			}

			r.srv.Update(other, func(l *license) { l.Entitlements = []string{"PRO"} })
			for range 20 {
				pass(time.Minute)
				r.expect(nil, other, "PRO")
				r.expect(nil, own, "PRO")
			}
			r.expect(errLacks, other, "EXTRA")
			if r.logs.FilterMessageSnippet(foreignToken).Len() != 1 || r.logs.Len() != 1 || r.src.Health().Down {
				r.Errorf("got the log %v, want one warning and no outage", r.logs.All())
			}

			r.srv.Stop()
			r.restart()
			r.expect(nil, other, "PRO")
			r.expect(nil, own, "EXTRA")
		})
	}
	run(t, "the refusal is a 404", func(r *rig) {
		r.account.Transport = hideLicenses{r}
		r.useProductToken(r.srv.Product, otherProduct)
		r.expect(nil, r.srv.Add(license{Key: "hidden", Product: otherProduct, Entitlements: []string{"PRO"}}).Key, "PRO")
		if r.logs.FilterMessageSnippet(foreignToken).Len() != 1 {
			r.Errorf("got the log %v", r.logs.All())
		}
	})
}

func TestRefusedTokenThatIsAnOutage(t *testing.T) {
	outage := func(r *rig, key, cause string) {
		r.Helper()
		r.query(verify.ErrUnavailable, issuer.Query{Key: key})
		if got := r.src.Health().LastError; !strings.Contains(got, cause) || strings.Contains(got, "account and url") {
			r.Errorf("got the cause %q, want %q", got, cause)
		}
	}
	run(t, "for the only product", func(r *rig) {
		r.account.Transport = hideLicenses{r}
		r.useProductToken(otherProduct)
		outage(r, r.srv.Add(license{Key: "hidden", Product: otherProduct}).Key, "another product's token")
	})
	run(t, "for a product that it has read", func(r *rig) {
		r.useProductToken(r.srv.Product, otherProduct)
		r.customer()
		key, calls := r.srv.Add(license{}).Key, 0
		r.beforeCall = func() {
			if calls++; calls == 2 {
				r.srv.Delete(key)
			}
		}
		outage(r, key, "deleted")
	})
	run(t, "for all products", func(r *rig) {
		r.account.Products, r.account.Token = nil, "wrong"
		r.restart()
		outage(r, r.srv.Add(license{}).Key, "the token was refused")
	})
}
