package stripetest_test

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

func init() { stripetest.StayOffline() }

// This only asks which proxy Go would use, and connects to nothing.
func TestHTTPSGoesToLoopback(t *testing.T) {
	proxy, err := http.ProxyFromEnvironment(&http.Request{URL: &url.URL{Scheme: "https", Host: "stripe.invalid"}})
	if err != nil || proxy == nil || proxy.Hostname() != "127.0.0.1" {
		t.Errorf("the proxy is %v, with the error %v", proxy, err)
	}
}
