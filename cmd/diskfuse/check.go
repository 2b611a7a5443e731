package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/printable"
)

func checkCommand() *cli.Command {
	return &cli.Command{
		Name: "check", ArgsUsage: "IMAGE", Usage: "look for faults in an image and its parents",
		Description: "Reports each fault with its file and offset, and verifies an OVA's manifest and an E01's hashes.\nThe exit status is 3 if any fault remains.",
		Flags:       withOpenFlags(jsonFlag(), withFlag(), boolFlag("repair", "mend the faults that have a certain cure, in the top layer only")),
		Action:      runCheck,
	}
}

// checkReport is what check --json prints.
type checkReport struct {
	Faults    []checkFault `json:"faults"`
	Repaired  int          `json:"repaired"`
	Remaining int          `json:"remaining"`
}

type checkFault struct {
	Kind       imgfmt.FaultKind `json:"kind"`
	File       string           `json:"file"`
	Offset     *int64           `json:"offset"`
	Message    string           `json:"message"`
	Repairable bool             `json:"repairable"`
	Repaired   bool             `json:"repaired"`
	Cure       string           `json:"cure,omitempty"`
}

func runCheck(c *cli.Context) error {
	opts, err := openOptions(c)
	if err != nil {
		return err
	}
	if opts.Salvage && c.Bool("repair") {
		return misuse(c, "--salvage is read-only, so it cannot go with --repair")
	}
	if opts.Snapshot != "" && c.Bool("repair") {
		return misuse(c, "--snapshot is read-only, so it cannot go with --repair")
	}
	var warnings []error
	opts.Warn = func(err error) { warnings = append(warnings, err) }
	var faults []imgfmt.Fault
	var failure error
	for _, image := range imagesOf(c) {
		found, err := imgfmt.Check(c.Context, image, imgfmt.CheckOptions{
			Options: opts, Repair: c.Bool("repair"),
			Progress: func(done, total int64) { messages.progress("checking", done, total) },
		})
		faults, failure = append(faults, found...), errors.Join(failure, err)
	}
	messages.endProgress()
	for _, warning := range warnings {
		// Those that recommend this command come again as faults.
		if !strings.Contains(warning.Error(), "diskfuse check") {
			messages.warn(warning)
		}
	}
	if failure != nil && len(faults) == 0 {
		return failure
	}

	result := checkReport{Faults: []checkFault{}}
	for _, f := range faults {
		fault := checkFault{Kind: f.Kind, File: f.File, Message: f.Message, Repairable: f.Cure != "", Repaired: f.Repaired, Cure: f.Cure}
		if f.Offset >= 0 {
			fault.Offset = &f.Offset
		}
		if result.Faults = append(result.Faults, fault); f.Repaired {
			result.Repaired++
		}
	}
	result.Remaining = len(faults) - result.Repaired
	if c.Bool("json") {
		err = printJSON(result)
	} else {
		_, err = fmt.Print(result.text(strings.Join(imagesOf(c), ", ")))
	}
	switch {
	case failure != nil:
		return failure
	case err == nil && result.Remaining > 0:
		return errFaults
	}
	return err
}

func (r checkReport) text(image string) string {
	var out strings.Builder
	repairable := 0
	for _, f := range r.Faults {
		line := f.File
		if f.Offset != nil {
			line += fmt.Sprintf(" at byte %d", *f.Offset)
		}
		line += fmt.Sprintf(": %s: %s", f.Kind, f.Message)
		if f.Repaired {
			line += " (repaired: " + f.Cure + ")"
		} else if f.Repairable {
			repairable++
		}
		fmt.Fprintln(&out, printable.Line(line))
	}
	summary := fmt.Sprintf("%d faults", len(r.Faults))
	switch len(r.Faults) {
	case 0:
		summary = "no faults"
	case 1:
		summary = "1 fault"
	}
	if r.Repaired > 0 {
		summary += fmt.Sprintf(", %d repaired", r.Repaired)
	}
	if repairable > 0 {
		summary += fmt.Sprintf("; check --repair can mend %d", repairable)
	}
	fmt.Fprintf(&out, "%s: %s\n", printable.Line(image), summary)
	return out.String()
}
