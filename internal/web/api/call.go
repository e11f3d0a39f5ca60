package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	// maxBody leaves room for the longest key, or for a license with every field at its limit.
	maxBody = 2 * verify.MaxKeySize
	// readWait is the time in which a body must arrive.
	readWait = 10 * time.Second
)

// A call is a request that has been read whole.
type call struct {
	route *route
	pathIDs
	query          url.Values
	body           []byte
	idempotencyKey string

	service customers.Service
	// seed is zero unless there is an idempotency key.
	seed customers.Seed
}

func (c *call) license() customers.Ref { return customers.Ref{LicenseID: c.id} }

func readCall(w http.ResponseWriter, r *http.Request, route *route, ids pathIDs) (c *call, err error) {
	c = &call{route: route, pathIDs: ids}
	if c.query, err = readQuery(r.URL.RawQuery, route.params); err != nil {
		return nil, err
	}
	if c.idempotencyKey, err = readIdempotencyKey(r.Header); err != nil {
		return nil, err
	}
	if c.body, err = readBody(w, r); err != nil {
		return nil, err
	}
	if !route.hasBody {
		if _, err := customers.Decode[struct{}](c.body); err != nil {
			return nil, badRequest("this route takes no body")
		}
	}
	return c, nil
}

// readQuery quotes no name, since that may be a key.
func readQuery(raw string, params []string) (url.Values, error) {
	if raw != "" && params == nil {
		return nil, badRequest("this route takes no query parameters")
	}
	query, err := url.ParseQuery(raw)
	if err != nil {
		return nil, badRequest("the query is malformed; percent-encode each value")
	}
	for name, values := range query {
		if !slices.Contains(params, name) {
			return nil, badRequest("the query has an unknown parameter; this route takes %s", strings.Join(params, ", "))
		}
		if len(values) > 1 {
			return nil, badRequest("%s: give it only once", name)
		}
	}
	return query, nil
}

// readBody ignores Content-Type. A browser sends no bearer token by itself, so a
// form on another site gains nothing from that.
func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if r.ContentLength == 0 {
		return nil, nil
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if large, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, &failure{codeBodyTooLarge, fmt.Sprintf("the body is larger than %d bytes", large.Limit)}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, &failure{codeRequestTimeout, fmt.Sprintf("the body has not arrived within %v", readWait)}
	}
	if err != nil {
		return nil, badRequest("the body did not arrive whole")
	}
	// On HTTP/1 the deadline would otherwise cancel a call that takes long.
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{}) // fails only if none was set
	return body, nil
}

// encode returns the JSON of a call's result, unless the call has failed.
func encode[T any](result T, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	var body bytes.Buffer
	out := json.NewEncoder(&body)
	out.SetEscapeHTML(false)
	err = out.Encode(result)
	return body.Bytes(), err
}
