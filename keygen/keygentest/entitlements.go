package keygentest

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
)

type entitlementList struct {
	Data  []resource[entitlementAttributes] `json:"data"`
	Links *pageLinks                        `json:"links,omitempty"`
}

type pageLinks struct {
	Self string  `json:"self"`
	Next *string `json:"next"`
}

func (s *Server) listEntitlements(req *request) *reply {
	l := s.licenseByID(req.PathValue("license"))
	switch {
	case req.bearer == nil:
		return failure(http.StatusUnauthorized, "TOKEN_MISSING", "you must be authenticated to complete the request")
	case l == nil:
		return failure(http.StatusNotFound, "NOT_FOUND", "the requested license was not found")
	case !req.bearer.mayRead(l):
		return accessDenied()
	}
	query := req.URL.Query()
	start, size, ok := s.pageBounds(query, l.Entitlements)
	if !ok {
		return failure(http.StatusBadRequest, "", "limit, page size and page number must be between 1 and 100")
	}
	end := min(start+size, len(l.Entitlements))
	list := entitlementList{Data: []resource[entitlementAttributes]{}}
	for i := start; i < end; i++ {
		list.Data = append(list.Data, s.entitlementResource(l, l.Entitlements[i]))
	}
	if query.Has("page[size]") { // otherwise nothing shows that the list is cut short
		list.Links = &pageLinks{Self: req.RequestURI}
		if end < len(l.Entitlements) {
			if query.Has("page[cursor]") {
				query.Set("page[cursor]", list.Data[len(list.Data)-1].ID)
			} else {
				query.Set("page[number]", strconv.Itoa(end/size+1))
			}
			list.Links.Next = new(req.URL.EscapedPath() + "?" + query.Encode())
		}
	}
	s.calls.Lists++
	return newReply(http.StatusOK, list)
}

func (s *Server) pageBounds(query url.Values, codes []string) (start, size int, ok bool) {
	number := func(name string) (int, bool) {
		n, err := strconv.Atoi(query.Get(name))
		return n, err == nil && 1 <= n && n <= 100
	}
	size, ok = number("page[size]")
	switch {
	case query.Has("page[cursor]"):
		cursor := query.Get("page[cursor]")
		start = 1 + slices.IndexFunc(codes, func(code string) bool { return s.entitlementID(code) == cursor })
		return start, size, ok && (start > 0 || cursor == "")
	case query.Has("page[size]"), query.Has("page[number]"):
		page, pageOK := number("page[number]")
		return (page - 1) * size, size, ok && pageOK
	case query.Has("limit"):
		size, ok = number("limit")
		return 0, size, ok
	}
	return 0, 10, true
}
