"""OpenDSS's commands and options, by what the reader does with them."""

from ..reading import word_set

BUILDING = word_set("""
    new edit more m ~ select enable disable open close batchedit clear clearall var remove
    calcvoltagebases setkvbase buildy init makebuslist reprocessbuses allocateloads reconductor
    setloadandgenkv reduce _initsnap _solvenocontrol _samplecontrols _docontrolactions
    _solvedirect _solvepflow""")
STEPPING = word_set("next finishtimestep updatestorage")
REPORTING = word_set("""
    save show plot export dump help about ? get panel fileedit formedit visualize summary totals
    voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses
    puvoltages varvalues varnames variable classes userclasses zsc zsc10 zsc012 zscrefresh ysc
    buscoords latlongcoords giscoords setbusxy interpolate rotate addbusmarker clearbusmarkers
    top vdiff nodediff nodelist di_plot comparecases yearlycurves closedi uuids relcalc pstcalc
    reset sample cleanup calcincmatrix calcincmatrix_o refine_buslevels calclaplacian comhelp
    exportoverloads exportvviolations allpceatbus allpdeatbus totalpowers _showcontrolqueue
    alignfile cvrtloadshapes wait quit""")
CIRCUIT_OPTIONS = word_set("""
    type element class object terminal bus voltagebases loadmult genmult basefrequency frequency
    defaultbasefrequency earthmodel longlinecorrection controlmode maxcontroliter maxiterations
    miniterations tolerance algorithm allocationfactors cfactors numallociterations
    allowduplicates keeplist reduceoption keepload zmag %normal""")
# These concern reports, plots, the solver's speed, or other kinds of study.
_HARMLESS_OPTIONS = word_set("""
    circuit editor random normvminpu normvmaxpu emergvminpu emergvmaxpu %mean %stddev ldcurve
    %growth genkw genpf capkvar addtype zonelock ueweight lossweight ueregs lossregs trapezoidal
    autobuslist tracecontrol harmonics demandinterval diverbose casename nodewidth log recorder
    overloadreport voltexceptionreport showexport daisysize querylog neglectloady registryupdate
    processtime totaltime steptime sampleenergymeters dssvisualizationtool seasonsignal linetypes
    eventlogdefault showreports numcpus numcores numactors activeactor cpu actorprogress parallel
    concatenatereports numanodes""")
CLOCK_OPTIONS = word_set("hour sec time stepsize h number")
_DEFAULTS = {"mode": "s", "loadmodel": "p", "cktmodel": "m", "year": "0", "seasonrating": "nf"}
"""The letters with which the default values of these options start."""


def is_harmless(option: str, value: str) -> bool:
    """Whether ignoring it changes no power flow. Markers are drawn on plots."""
    is_default = value.startswith(tuple(_DEFAULTS.get(option, "")))
    return is_default or option in _HARMLESS_OPTIONS or "mark" in option
