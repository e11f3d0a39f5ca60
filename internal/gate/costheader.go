package gate

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var headerName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]{0,63}$`)

// These have a meaning of their own, which their removal from every request and response would break.
var (
	reservedHeaders = []string{
		"accept", "age", "allow", "authorization", "cache-control", "connection", "cookie", "date", "etag", "expect", "expires",
		"grpc-encoding", "grpc-message", "grpc-status", "grpc-timeout", "host", "keep-alive", "last-modified", "location", "origin", "range",
		"retry-after", "server", "set-cookie", "te", "trailer", "transfer-encoding", "upgrade", "user-agent", "vary", "via", "www-authenticate",
	}
	reservedPrefixes = []string{"accept-", "access-control-", "content-", "if-", "proxy-", "sec-", "x-forwarded-", "x-license-", "x-ratelimit-", "x-vac-"}
)

// CheckCostHeader accepts a name under which an upstream can report a cost.
func CheckCostHeader(name string) error {
	plain := strings.ReplaceAll(strings.ToLower(name), "_", "-")
	switch {
	case !headerName.MatchString(name):
		return errors.New("after from, want a header's name of up to 64 letters, digits, hyphens and underscores, such as X-Units")
	case plain == "content-length":
		return errors.New("the cost's header is removed, and Content-Length frames the message; to bill by size, have the upstream repeat it in a header such as X-Units")
	case slices.Contains(reservedHeaders, plain), slices.ContainsFunc(reservedPrefixes, func(p string) bool { return strings.HasPrefix(plain, p) }):
		return fmt.Errorf("%s has a meaning to HTTP or to the gateway, and the cost's header is removed; choose a name of your own, such as X-Units", name)
	}
	return nil
}
