package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/store/installation"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
	"github.com/tollgate-gateway/tollgate/internal/util/smallfile"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

// A siteVerdict is what inspect says of one site report, or of two.
type siteVerdict struct {
	Kind string `json:"kind"`
	// Status is valid or altered, or for two reports unbroken or broken.
	Status string               `json:"status"`
	Breaks []installation.Break `json:"breaks"`
	// Reports has the earlier first. It is empty if one is altered.
	Reports []*installation.Report `json:"reports"`
}

// A reportFile is a file's content, and the name to call it by.
type reportFile struct {
	name string
	raw  []byte
}

// namesReport tells a report's file from a key, and from a file that holds a key.
func namesReport(name string) bool {
	info, err := os.Stat(name)
	if err != nil || !info.Mode().IsRegular() {
		return strings.EqualFold(filepath.Ext(name), ".json")
	}
	raw, err := smallfile.Read(name, installation.MaxReportSize)
	return err != nil || installation.IsReport(raw) || strings.EqualFold(filepath.Ext(name), ".json")
}

// reportNames returns the site reports that the command line names, if it does.
func (o *inspectOptions) reportNames(cmd *cobra.Command, args []string) ([]string, error) {
	if o.file != "" && len(args) < 2 {
		if raw, _ := smallfile.Read(o.file, installation.MaxReportSize); installation.IsReport(raw) {
			return append([]string{o.file}, args...), nil
		}
		return nil, nil
	}
	switch {
	case len(args) == 0:
		return nil, nil
	case o.file == "" && (namesReport(args[0]) || len(args) == 2 && namesReport(args[1])):
		return args, nil
	case len(args) == 2:
		return nil, fmt.Errorf("too many arguments: only site reports come in twos; %w", cmdline.Usage(cmd))
	}
	return nil, nil
}

func (o *inspectOptions) namedReports(cmd *cobra.Command, names []string) error {
	var files []reportFile
	for _, name := range names {
		raw, err := readInput(cmd, name, installation.MaxReportSize)
		if err != nil {
			return err
		}
		if name == "-" {
			name = "the input"
		}
		files = append(files, reportFile{name, raw})
	}
	return o.siteReports(cmd, files...)
}

func (o *inspectOptions) siteReports(cmd *cobra.Command, files ...reportFile) error {
	if len(o.issuers) > 0 { // status 0 would say that the issuer has signed it
		return errors.New("--public-key is for license keys; a site report is signed with its installation's own key, which an earlier report vouches for")
	}
	v := siteVerdict{Kind: "site_report", Status: "valid", Breaks: []installation.Break{}}
	for _, file := range files {
		report, err := installation.Verify(file.raw)
		if err != nil {
			return o.refuseReport(cmd, v, fmt.Errorf("%s: %w", file.name, err))
		}
		v.Reports = append(v.Reports, report)
	}
	if r := v.Reports; len(r) == 2 {
		r[0], r[1] = installation.InOrder(r[0], r[1])
		v.Status, v.Breaks = "unbroken", append(v.Breaks, installation.Compare(r[0], r[1])...)
		if len(v.Breaks) > 0 {
			v.Status = "broken"
		}
		if r[0].Digest() == r[1].Digest() {
			cmdline.Note(cmd, "Warning: both files hold the same report.")
		}
	} else {
		cmdline.Note(cmd, "A report brings its own key. To know that it comes from the same installation as an earlier one, give both.")
	}
	if err := o.printSiteVerdict(cmd, v); err != nil {
		return err
	}
	if len(v.Breaks) > 0 {
		return exit(cmd, exitBroken, errors.New("the reports do not show one unbroken installation: "+v.Breaks[0].Detail))
	}
	return nil
}

func (o *inspectOptions) refuseReport(cmd *cobra.Command, v siteVerdict, cause error) error {
	switch {
	case errors.Is(cause, installation.ErrNotReport):
		return exit(cmd, exitMalformed, cause)
	case errors.Is(cause, installation.ErrAltered):
		v.Status, v.Reports = "altered", []*installation.Report{}
		if err := o.printSiteVerdict(cmd, v); err != nil {
			return err
		}
		return exit(cmd, exitBadSignature, cause)
	}
	return cause
}

func (o *inspectOptions) printSiteVerdict(cmd *cobra.Command, v siteVerdict) error {
	if o.format != table.CSV {
		return printReport(cmd, textOrJSON{o.format}, v, writeSiteVerdict)
	}
	rows := [][]string{{"license_id", "date", "used", "peak_seats"}}
	if len(v.Reports) > 0 {
		for _, l := range v.Reports[len(v.Reports)-1].Licenses {
			for _, d := range l.Days {
				rows = append(rows, []string{l.ID, d.Date, strconv.FormatInt(d.Used, 10), strconv.Itoa(d.PeakSeats)})
			}
		}
	}
	return sheet.WriteRows(cmd.OutOrStdout(), ',', rows)
}
