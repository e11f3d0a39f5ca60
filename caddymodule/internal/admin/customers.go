package admin

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/intake"
)

// The routes for licenses and their keys.
const (
	// CustomersPath, with the name of a [customers.Call] behind it, takes and gives that call's JSON.
	CustomersPath = "/license/customers/"
	// ExportPath gives one [ExportItem] on each line.
	ExportPath = "/license/export"
)

// UserHeader has who the client says it is, percent-encoded. That is recorded, and not checked.
const UserHeader = "Tollgate-User"

func (g Gateway) service(r *http.Request) customers.Service {
	user, _ := url.QueryUnescape(r.Header.Get(UserHeader)) // without one, the origin names nobody
	return customers.Service{Handle: g.handle, Gates: g.Gates, Origin: Change{User: user}.origin()}
}

func (g Gateway) customers(w http.ResponseWriter, r *http.Request) error {
	body, err := io.ReadAll(intake.LimitLists(http.MaxBytesReader(w, r.Body, MaxBody), maxItems))
	if err != nil {
		return refuse(http.StatusBadRequest, fmt.Errorf("the body must be JSON of up to %d MiB, with lists of up to %d items", MaxBody>>20, maxItems))
	}
	reply, err := g.service(r).Do(r.Context(), strings.TrimPrefix(r.URL.Path, CustomersPath), body)
	if err != nil {
		return refuse(customers.StatusOf(err), err)
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(reply) // fails only if the client has left
	return nil
}

// An ExportItem is a line of an export, or its end. An export is whole only if its last item is Done.
type ExportItem struct {
	Line  *customers.ExportLine `json:"line,omitempty"`
	Done  bool                  `json:"done,omitempty"`
	Error string                `json:"error,omitempty"`
}

func (g Gateway) export(w http.ResponseWriter, r *http.Request) error {
	return writeLines(w, func(emit func(ExportItem) error) ExportItem {
		if err := g.service(r).Export(r.Context(), func(line customers.ExportLine) error { return emit(ExportItem{Line: &line}) }); err != nil {
			return ExportItem{Error: err.Error()}
		}
		return ExportItem{Done: true}
	})
}
