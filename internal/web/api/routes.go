package api

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// A handler returns the body of a successful reply.
type handler func(context.Context, *call) ([]byte, error)

// A route is one operation of openapi.json.
type route struct {
	// The segments of path that are in braces are the call's [pathIDs].
	method, path string
	status       int
	// params names the query parameters that it takes.
	params []string
	// hasBody is unset for a route that takes nothing but, at most, an empty object.
	hasBody bool
	run     handler

	// readOnly is set if it changes nothing.
	readOnly bool
	// replay answers the repeat of a request. If it is nil, run does no harm twice.
	replay handler
	// makesKey is set if run makes a key from the call's seed.
	makesKey bool
	// urgent is set if it must work while the store does not, even with an idempotency key.
	urgent bool
}

const specPath = "/v1/openapi.json"

// routes has a fixed path ahead of one with an id that would match it too.
var routes = []route{
	{method: http.MethodGet, path: specPath, status: 200, readOnly: true},

	{method: http.MethodGet, path: "/v1/licenses", status: 200, params: listParams, run: list, readOnly: true},
	{method: http.MethodPost, path: "/v1/licenses", status: 201, hasBody: true, run: create, makesKey: true},
	{method: http.MethodPost, path: "/v1/search", status: 200, hasBody: true, run: search, readOnly: true},
	{method: http.MethodGet, path: "/v1/licenses/{id}", status: 200, run: show, readOnly: true},
	{method: http.MethodPatch, path: "/v1/licenses/{id}", status: 200, hasBody: true, run: set, replay: show},
	{method: http.MethodPost, path: "/v1/licenses/{id}/suspend", status: 200, hasBody: true, run: suspend, replay: show},
	{method: http.MethodPost, path: "/v1/licenses/{id}/resume", status: 200, run: resume, replay: show},
	{method: http.MethodPost, path: "/v1/licenses/{id}/revoke", status: 200, run: revoke, replay: show, urgent: true},
	{method: http.MethodPost, path: "/v1/licenses/{id}/restore", status: 200, run: restore, replay: show},
	{method: http.MethodPost, path: "/v1/licenses/{id}/forget", status: 200, run: forget, replay: show},
	{method: http.MethodPost, path: "/v1/licenses/{id}/release", status: 200, run: release, replay: releaseNothing},
	{method: http.MethodPost, path: "/v1/licenses/{id}/links", status: 201, hasBody: true, run: makeLink},
	{method: http.MethodGet, path: "/v1/licenses/{id}/usage", status: 200, params: usageParams, run: reportUsage, readOnly: true},

	{method: http.MethodGet, path: "/v1/licenses/{id}/credits", status: 200, run: showCredits, readOnly: true},
	{method: http.MethodPost, path: "/v1/licenses/{id}/credits", status: 200, hasBody: true, run: addCredits, replay: repeatCredits},
	{method: http.MethodPost, path: "/v1/licenses/{id}/credits/withdraw", status: 200, hasBody: true, run: withdrawCredits},

	{method: http.MethodGet, path: "/v1/licenses/{id}/seats", status: 200, run: listSeats, readOnly: true},
	{method: http.MethodDelete, path: "/v1/licenses/{id}/seats/{seat_id}", status: 200, run: freeSeat, replay: repeatFreeSeat},

	{method: http.MethodGet, path: "/v1/licenses/{id}/keys", status: 200, run: listKeys, readOnly: true},
	{method: http.MethodPost, path: "/v1/licenses/{id}/keys", status: 201, hasBody: true, run: addKey, makesKey: true},
	{method: http.MethodPost, path: "/v1/keys/lookup", status: 200, hasBody: true, run: lookUpKey, readOnly: true},
	{method: http.MethodPost, path: "/v1/keys/revoke", status: 200, hasBody: true, run: revokeKeyByText},
	{method: http.MethodDelete, path: "/v1/keys/{key_id}", status: 200, params: []string{"after"}, run: revokeKey},
	{method: http.MethodPost, path: "/v1/keys/{key_id}/rotate", status: 201, hasBody: true, run: rotateKey, makesKey: true},
}

var errUnknownRoute = &failure{codeUnknownRoute, "the management API has no such route; " + specPath + " lists them. " +
	"If this site serves something else too, give license_api a matcher, as in `license_api /manage/*`"}

// pathIDs is what a request's path names.
type pathIDs struct {
	// id is a license's or a key's.
	id, seatID string
}

// joinedIDs returns the id alone for a path that names no seat.
func (p pathIDs) joinedIDs() string {
	if p.seatID == "" {
		return p.id
	}
	return p.id + "/" + p.seatID
}

// findRoute returns r's route, and the ids in its path. For a wrong method it sets Allow.
func findRoute(w http.ResponseWriter, r *http.Request) (*route, pathIDs, error) {
	path, ids := findPath(r.URL.EscapedPath())
	if path == "" {
		return nil, ids, errUnknownRoute
	}
	var allowed []string
	for i := range routes {
		route := &routes[i]
		if route.path != path {
			continue
		}
		allowed = append(allowed, route.method)
		if route.method == http.MethodGet {
			allowed = append(allowed, http.MethodHead)
		}
		if slices.Contains(allowed, r.Method) {
			return route, ids, nil
		}
	}
	allow := strings.Join(allowed, ", ")
	w.Header().Set("Allow", allow)
	return nil, ids, &failure{codeMethodNotAllowed, "this path takes " + allow}
}

// findPath returns the longest of the routes' paths in which escaped ends, or "".
// Whatever comes before that is the prefix under which the API is served.
func findPath(escaped string) (path string, ids pathIDs) {
	segments := strings.Split(escaped, "/")
	longest := 0
	for _, route := range routes {
		pattern := strings.Split(route.path, "/")[1:]
		if len(pattern) <= longest || len(pattern) >= len(segments) {
			continue
		}
		if found, ok := match(pattern, segments[len(segments)-len(pattern):]); ok {
			path, ids, longest = route.path, found, len(pattern)
		}
	}
	return path, ids
}

func match(pattern, segments []string) (ids pathIDs, ok bool) {
	for i, want := range pattern {
		segment, err := url.PathUnescape(segments[i])
		switch {
		case err != nil || segment == "":
			return ids, false
		case want == "{seat_id}":
			ids.seatID = segment
		case want[0] == '{':
			ids.id = segment
		case want != segment:
			return ids, false
		}
	}
	return ids, true
}
