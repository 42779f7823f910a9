<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="network" name="Toggle switch" substanceUnits="item" extentUnits="item">
    <listOfCompartments>
      <compartment id="cell" spatialDimensions="3" size="1" constant="true" />
    </listOfCompartments>
    <listOfSpecies>
      <species id="A" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
      <species id="B" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" />
    </listOfSpecies>
    <listOfParameters>
      <parameter id="make_A" value="30" constant="true" />
      <parameter id="make_B" value="30" constant="true" />
      <parameter id="leak" value="1" constant="true" />
      <parameter id="K" value="7" constant="true" />
      <parameter id="decay" value="1" constant="true" />
    </listOfParameters>
    <listOfReactions>
      <reaction id="synthesis_A" reversible="false">
        <listOfProducts>
          <speciesReference species="A" stoichiometry="1" constant="true" />
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="B" />
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <plus />
              <ci>leak</ci>
              <apply>
                <divide />
                <ci>make_A</ci>
                <apply>
                  <plus />
                  <cn>1</cn>
                  <apply>
                    <divide />
                    <apply>
                      <power />
                      <ci>B</ci>
                      <cn>2</cn>
                    </apply>
                    <apply>
                      <power />
                      <ci>K</ci>
                      <cn>2</cn>
                    </apply>
                  </apply>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="synthesis_B" reversible="false">
        <listOfProducts>
          <speciesReference species="B" stoichiometry="1" constant="true" />
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="A" />
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <plus />
              <ci>leak</ci>
              <apply>
                <divide />
                <ci>make_B</ci>
                <apply>
                  <plus />
                  <cn>1</cn>
                  <apply>
                    <divide />
                    <apply>
                      <power />
                      <ci>A</ci>
                      <cn>2</cn>
                    </apply>
                    <apply>
                      <power />
                      <ci>K</ci>
                      <cn>2</cn>
                    </apply>
                  </apply>
                </apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="decay_A" reversible="false">
        <listOfReactants>
          <speciesReference species="A" stoichiometry="1" constant="true" />
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>A</ci>
              <ci>decay</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="decay_B" reversible="false">
        <listOfReactants>
          <speciesReference species="B" stoichiometry="1" constant="true" />
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>B</ci>
              <ci>decay</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
