package stripetest

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
)

var refusingProxy = sync.OnceValue(func() string {
	return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(os.Stderr, "stripetest: refused a connection to %s; give the test a url on loopback\n", r.Host)
		http.Error(w, "tests stay on loopback", http.StatusForbidden)
	})).URL
})

// OfflineEnv returns the environment that keeps a program from Stripe, even if
// its configuration has no url. It names a proxy for HTTPS that refuses every
// connection. Go asks no proxy for a loopback address.
func OfflineEnv() []string {
	return []string{"HTTPS_PROXY=" + refusingProxy(), "NO_PROXY=", "no_proxy="}
}

// StayOffline gives this process [OfflineEnv]. Go reads it once, so call it from
// a test package's init.
func StayOffline() {
	for _, variable := range OfflineEnv() {
		name, value, _ := strings.Cut(variable, "=")
		if err := os.Setenv(name, value); err != nil {
			panic(err)
		}
	}
}
