<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" ><model><listOfCompartments><compartment id="cyt" constant="true" size="3e-15"></compartment><compartment id="nuc" constant="true" size="1e-15"></compartment></listOfCompartments><listOfSpecies><species id="A" compartment="cyt" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="40" name="x"></species><species id="B" compartment="cyt" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="30.5"></species><species id="C" compartment="cyt" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="0"></species><species id="N" compartment="nuc" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="20"></species><species id="M" compartment="nuc" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="0"></species><species id="F" compartment="nuc" hasOnlySubstanceUnits="true" boundaryCondition="true" constant="false" initialAmount="5"></species><species id="T" compartment="cyt" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" initialAmount="0"></species></listOfSpecies><listOfParameters><parameter id="k" value="0.1" constant="false"></parameter></listOfParameters><listOfRules><assignmentRule variable="T">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <plus/>
    <ci> A </ci>
    <ci> C </ci>
  </apply>
</math></assignmentRule></listOfRules><listOfReactions><reaction id="bind" reversible="false"><listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"></speciesReference><speciesReference species="B" stoichiometry="1" constant="true"></speciesReference></listOfReactants><listOfProducts><speciesReference species="C" stoichiometry="1" constant="true"></speciesReference></listOfProducts><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <ci> k </ci>
    <ci> A </ci>
    <ci> B </ci>
  </apply>
</math></kineticLaw></reaction><reaction id="free" reversible="false"><listOfReactants><speciesReference species="C" stoichiometry="1" constant="true"></speciesReference></listOfReactants><listOfProducts><speciesReference species="A" stoichiometry="1" constant="true"></speciesReference><speciesReference species="B" stoichiometry="1" constant="true"></speciesReference></listOfProducts><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <cn type="integer"> 2 </cn>
    <ci> C </ci>
  </apply>
</math></kineticLaw></reaction><reaction id="pair" reversible="false"><listOfReactants><speciesReference species="N" stoichiometry="1" constant="true"></speciesReference><speciesReference species="N" stoichiometry="1" constant="true"></speciesReference></listOfReactants><listOfProducts><speciesReference species="M" stoichiometry="1" constant="true"></speciesReference></listOfProducts><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <cn> 0.01 </cn>
    <ci> N </ci>
    <apply>
      <minus/>
      <ci> N </ci>
      <cn type="integer"> 1 </cn>
    </apply>
  </apply>
</math></kineticLaw></reaction><reaction id="feed" reversible="false"><listOfReactants><speciesReference species="F" stoichiometry="1" constant="true"></speciesReference></listOfReactants><listOfProducts><speciesReference species="N" stoichiometry="1" constant="true"></speciesReference></listOfProducts><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <times/>
    <pi/>
    <ci> F </ci>
  </apply>
</math></kineticLaw></reaction></listOfReactions><listOfEvents><event useValuesFromTriggerTime="true"><trigger initialValue="false" persistent="true">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply>
    <geq/>
    <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time"> time </csymbol>
    <cn> 0.15 </cn>
  </apply>
</math></trigger><listOfEventAssignments><eventAssignment variable="k">
<math xmlns="http://www.w3.org/1998/Math/MathML">
  <cn> 0.3 </cn>
</math></eventAssignment></listOfEventAssignments></event></listOfEvents></model></sbml>